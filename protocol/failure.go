package protocol

import (
	"errors"
	"strings"
	"unicode"
)

// Errors that keep their meaning across the network.
var (
	// ErrUnreachable means that the other peer did not answer, or broke off.
	ErrUnreachable = errors.New("no answer")
	// ErrNoRoom declines a body for want of capacity or disk space.
	ErrNoRoom = errors.New("it has no room")
	// ErrNotHeld means that the peer has no good body of the chunk.
	ErrNotHeld = errors.New("it holds no such chunk")
	// ErrRevoked refuses a member that was shut out.
	ErrRevoked = errors.New("the member was revoked")
)

// failureCodes numbers the errors that keep their meaning across the network. Others
// travel as text alone. An error that matches several gets the lowest number.
var failureCodes = [...]error{1: ErrNoRoom, 2: ErrNotHeld, 3: ErrRevoked, 4: ErrWrongBody, 5: ErrNewerFormat}

const maxFailureText = 1000

// failure is an error that the other peer sent as its answer.
type failure struct {
	Code uint8  `cbor:"1,keyasint,omitempty"`
	Text []byte `cbor:"2,keyasint"`
}

func failureOf(err error) failure {
	f := failure{Text: []byte(err.Error())}
	f.Text = f.Text[:min(len(f.Text), maxFailureText)]
	for code, known := range failureCodes {
		if known != nil && errors.Is(err, known) {
			f.Code = uint8(code)
			break
		}
	}
	return f
}

// Error leaves out control characters, since the text is another peer's and ends up on a terminal.
func (f failure) Error() string { return printable(string(f.Text[:min(len(f.Text), maxFailureText)])) }

func (f failure) Unwrap() error {
	if int(f.Code) >= len(failureCodes) {
		return nil
	}
	return failureCodes[f.Code]
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}
