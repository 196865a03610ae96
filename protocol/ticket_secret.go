package protocol

import (
	"bytes"
	"crypto/rand"
)

// adminMark ends the secret of a ticket that admits an admin. A ticket has no field for that, and the first release
// could not read one that had. The other 96 bits are random.
var adminMark = []byte("role")

// NewTicketSecret draws the secret of a ticket.
func NewTicketSecret(admin bool) (secret [16]byte) {
	rand.Read(secret[:])
	if admin {
		copy(secret[len(secret)-len(adminMark):], adminMark)
	}
	return secret
}

// Admin reports whether the ticket says that it admits an admin, which those of the first release never say. It serves
// only to tell the user of a mistake: the inviter's own note of the ticket decides the role.
func (t Ticket) Admin() bool { return bytes.HasSuffix(t.Secret[:], adminMark) }
