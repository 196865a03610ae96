package client

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

const (
	maxCopies = 16
	maxShards = 32
)

// Degree says how a chunk is spread: over Data+Parity members, of which any
// Data are enough. Three whole copies are {1, 2}. The zero value asks for the
// default. Its text is "3" or "4+2".
type Degree struct {
	Data   int
	Parity int
}

// ParseDegree reads a number of copies, from 1 to 16, or DATA+PARITY with at
// most 32 shards in all.
func ParseDegree(text string) (Degree, error) {
	refuse := func(why string) (Degree, error) {
		return Degree{}, usageError("give a number of copies, such as 3, or data and parity shards, such as 4+2",
			fmt.Sprintf("%q is not a degree: %s", text, why))
	}
	first, second, coded := strings.Cut(text, "+")
	data, err := strconv.ParseUint(strings.TrimSpace(first), 10, 16)
	if !coded {
		if err != nil || data < 1 || data > maxCopies {
			return refuse(fmt.Sprintf("copies number from 1 to %d", maxCopies))
		}
		return Degree{Data: 1, Parity: int(data) - 1}, nil
	}
	parity, parityErr := strconv.ParseUint(strings.TrimSpace(second), 10, 16)
	switch {
	case errors.Is(errors.Join(err, parityErr), strconv.ErrRange) || data > 1 && data+parity > maxShards:
		return refuse(fmt.Sprintf("there are %d shards at most", maxShards))
	case err != nil || parityErr != nil || data < 1 || parity < 1:
		return refuse("it takes at least one data shard and one parity shard")
	case data == 1 && data+parity > maxCopies:
		return refuse(fmt.Sprintf("one data shard means whole copies, of which there are %d at most", maxCopies))
	}
	return Degree{Data: int(data), Parity: int(parity)}, nil
}

// Total is the number of copies or shards.
func (d Degree) Total() int { return d.Data + d.Parity }

// String gives the degree as users type it, and "" for the zero value.
func (d Degree) String() string {
	switch {
	case d == Degree{}:
		return ""
	case d.Data == 1:
		return strconv.Itoa(d.Total())
	}
	return strconv.Itoa(d.Data) + "+" + strconv.Itoa(d.Parity)
}

// MarshalText implements encoding.TextMarshaler.
func (d Degree) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Degree) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*d = Degree{}
		return nil
	}
	*d, err = ParseDegree(string(text))
	return err
}
