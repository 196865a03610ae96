package protocol

import (
	"crypto/ed25519"
	"encoding/hex"
)

// MemberID is a member's Ed25519 public key.
type MemberID [ed25519.PublicKeySize]byte

// MemberOf gives the ID that goes with a member's signing key.
func MemberOf(key ed25519.PrivateKey) MemberID {
	return MemberID(key.Public().(ed25519.PublicKey))
}

// String gives the ID in hexadecimal.
func (m MemberID) String() string { return hex.EncodeToString(m[:]) }

type signature [ed25519.SignatureSize]byte

// sign signs body for a purpose, so that a signature on one kind of thing cannot pass for another.
func sign(key ed25519.PrivateKey, purpose string, body []byte) signature {
	return signature(ed25519.Sign(key, signedText(purpose, body)))
}

func (m MemberID) signed(purpose string, body []byte, sig signature) bool {
	return ed25519.Verify(m[:], signedText(purpose, body), sig[:])
}

func signedText(purpose string, body []byte) []byte {
	return append([]byte("ringvault "+purpose+"\x00"), body...)
}
