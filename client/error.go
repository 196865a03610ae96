package client

import (
	"errors"
	"slices"
)

// Code is the kind of an Error. The zero value is Failed.
type Code int

// The values of Code.
const (
	// Failed is any failure that has no other code.
	Failed Code = iota
	// Usage means that the request itself is wrong.
	Usage
	// NotFound means that there is no such path, snapshot, key or member.
	NotFound
	// NotRunning means that no peer answers in the folder.
	NotRunning
	// Left means that the peer has left its ring for good, or cannot start because it was revoked.
	Left
)

var codeNames = [...]string{"failed", "usage", "not_found", "not_running", "left"}

// String gives the code's name, such as "not_found".
func (c Code) String() string {
	if c < 0 || int(c) >= len(codeNames) {
		return codeNames[Failed]
	}
	return codeNames[c]
}

// MarshalText implements encoding.TextMarshaler.
func (c Code) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler. A code from a later
// version reads as Failed.
func (c *Code) UnmarshalText(text []byte) error {
	*c = max(Code(slices.Index(codeNames[:], string(text))), Failed)
	return nil
}

// Error is a failure that a user can be told about.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"message"`
	// Hint is the next step, if there is one.
	Hint string `json:"hint,omitempty"`
}

// Error gives the message, without the hint.
func (e *Error) Error() string { return e.Message }

// AsError gives the whole message of err, which must not be nil, with the code
// and hint of the first *Error that it wraps.
func AsError(err error) *Error {
	flat := &Error{Message: err.Error()}
	if inner, ok := errors.AsType[*Error](err); ok {
		flat.Code, flat.Hint = inner.Code, inner.Hint
	}
	return flat
}

func usageError(hint, message string) error {
	return &Error{Code: Usage, Message: message, Hint: hint}
}
