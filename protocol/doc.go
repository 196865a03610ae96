// Package protocol is what peers agree on: identities, descriptors, records,
// messages, their encoding and limits, and the QUIC transport that carries
// them. docs/protocol.md describes the same in prose.
package protocol

import (
	"errors"
	"fmt"
)

// version is the format version of descriptors, records, messages, tickets
// and kits.
const version = 1

// ErrNewerFormat marks data that a later release wrote.
var ErrNewerFormat = errors.New("it needs a newer ringvault")

func checkVersion(what string, v byte) error {
	switch {
	case v > version:
		return fmt.Errorf("%s has format version %d and this program knows version %d: %w", what, v, version, ErrNewerFormat)
	case v < version:
		return fmt.Errorf("%s has the invalid format version %d", what, v)
	}
	return nil
}
