package protocol

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/ringvault/ringvault/chord"
)

const (
	maxChain       = 48 // certificates from a member up to the ring
	maxCertificate = 1024
)

// ErrOtherRing marks a certificate chain that ends in another ring's key.
var ErrOtherRing = errors.New("it belongs to another ring")

// RingID is a ring's fingerprint: the SHA-256 of its public key.
type RingID [32]byte

// String gives the fingerprint in hexadecimal.
func (r RingID) String() string { return hex.EncodeToString(r[:]) }

// Chain proves membership. It holds X.509 certificates in DER: the member's,
// those of the admins through whom it was admitted, and last the ring's.
type Chain [][]byte

// Membership is what a checked Chain says.
type Membership struct {
	Ring   RingID
	Member MemberID
	// Admin members may admit and revoke others.
	Admin bool
	// Sponsors are the admins above the member, nearest first.
	Sponsors []MemberID
}

// Identity is who is at one end of a connection.
type Identity struct {
	Membership
	Peer chord.ID
	Name string
}

// Credentials let a peer prove its identity. They hold its private key and its certificate chain.
type Credentials struct {
	Identity
	key   ed25519.PrivateKey
	chain [][]byte
}

// PeerID gives the place on the ring that goes with a peer's key.
func PeerID(key ed25519.PublicKey) chord.ID { return sha256.Sum256(key) }

// FoundRing makes a ring, and returns the chain of its first member, an admin.
func FoundRing(ring ed25519.PrivateKey, founder MemberID) (Chain, error) {
	root, err := certify(authority(true), ring.Public().(ed25519.PublicKey), nil, ring)
	if err != nil {
		return nil, err
	}
	return Chain{root}.Admit(ring, founder, true)
}

// Admit returns a chain for a new member, signed with the key that c certifies.
func (c Chain) Admit(key ed25519.PrivateKey, member MemberID, admin bool) (Chain, error) {
	if len(c) == 0 {
		return nil, errors.New("the certificate chain is empty")
	}
	issuer, _, err := parseCertificate(c[0])
	if err != nil {
		return nil, err
	}
	if !mayAdmit(issuer) {
		return nil, errors.New("only an admin may admit members")
	}
	if len(c) >= maxChain {
		return nil, fmt.Errorf("this member is %d invitations away from the founder, which is the limit; ask a member nearer to the founder", len(c)-2)
	}
	cert, err := certify(authority(admin), member[:], c[0], key)
	if err != nil {
		return nil, err
	}
	return append(Chain{cert}, c...), nil
}

// Credentials certifies a peer's key with that of its member.
func (c Chain) Credentials(member, peer ed25519.PrivateKey, name string) (Credentials, error) {
	if len(c) == 0 {
		return Credentials{}, errors.New("the certificate chain is empty")
	}
	leaf, err := certify(&x509.Certificate{Subject: pkix.Name{CommonName: name}}, peer.Public().(ed25519.PublicKey), c[0], member)
	if err != nil {
		return Credentials{}, err
	}
	chain := append([][]byte{leaf}, c...)
	id, err := identify(chain)
	return Credentials{Identity: id, key: peer, chain: chain}, err
}

// StrangerCredentials prove only that the caller has a member key. They are
// good for redeeming a ticket or a kit with a peer of the given ring.
func StrangerCredentials(ring RingID, member ed25519.PrivateKey) (Credentials, error) {
	cert, err := certify(&x509.Certificate{}, member.Public().(ed25519.PublicKey), nil, member)
	id := Identity{Membership: Membership{Ring: ring, Member: MemberOf(member)}}
	return Credentials{Identity: id, key: member, chain: [][]byte{cert}}, err
}

// authority is the template for a key that signs others. A plain member's path
// length of 0 lets it sign its own peers and no member.
func authority(admin bool) *x509.Certificate {
	c := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign, MaxPathLenZero: true}
	if admin {
		c.MaxPathLen, c.MaxPathLenZero = -1, false
	}
	return c
}

func mayAdmit(cert *x509.Certificate) bool { return cert.IsCA && cert.MaxPathLen < 0 }

// certify signs a certificate for subject with key. If issuerDER is nil, it is self-signed.
func certify(template *x509.Certificate, subject ed25519.PublicKey, issuerDER []byte, key ed25519.PrivateKey) ([]byte, error) {
	// NotAfter is RFC 5280's "no expiry". No check reads a clock, so a wrong one locks nobody out.
	template.NotBefore, template.NotAfter = time.Unix(0, 0), time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	if template.Subject.CommonName == "" {
		template.Subject.CommonName = hex.EncodeToString(subject[:8])
	}
	issuer := template
	if issuerDER != nil {
		var err error
		if issuer, _, err = parseCertificate(issuerDER); err != nil {
			return nil, err
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, subject, key)
	if err != nil {
		return nil, fmt.Errorf("cannot make a certificate: %w", err)
	}
	return der, nil
}

func parseCertificate(der []byte) (*x509.Certificate, ed25519.PublicKey, error) {
	if len(der) > maxCertificate {
		return nil, nil, fmt.Errorf("a certificate has %d bytes, and the limit is %d", len(der), maxCertificate)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot read a certificate: %w", err)
	}
	key, ok := cert.PublicKey.(ed25519.PublicKey)
	if !ok {
		return nil, nil, errors.New("a certificate's key is not Ed25519")
	}
	return cert, key, nil
}

// Check verifies every link of the chain. The caller must compare the ring.
func (c Chain) Check() (Membership, error) {
	if len(c) < 2 || len(c) > maxChain {
		return Membership{}, fmt.Errorf("a member's chain cannot have %d certificates", len(c))
	}
	var m Membership
	var below *x509.Certificate
	for i, der := range c {
		cert, key, err := parseCertificate(der)
		if err != nil {
			return Membership{}, err
		}
		admin := mayAdmit(cert)
		switch i {
		case 0:
			m.Member, m.Admin = MemberID(key), admin
		case len(c) - 1:
			m.Ring = sha256.Sum256(key)
		default:
			m.Sponsors = append(m.Sponsors, MemberID(key))
		}
		if !cert.IsCA || i > 0 && !admin {
			return Membership{}, errors.New("a certificate was issued by someone who may not admit members")
		}
		if below != nil {
			if err := below.CheckSignatureFrom(cert); err != nil {
				return Membership{}, fmt.Errorf("the certificate chain is broken: %w", err)
			}
		}
		below = cert
	}
	return m, nil
}

// identify checks the chain of a TLS handshake. A lone certificate is a
// stranger's, and gives an identity with no ring and no peer.
func identify(chain [][]byte) (Identity, error) {
	if len(chain) == 0 {
		return Identity{}, errors.New("no certificate was shown")
	}
	leaf, key, err := parseCertificate(chain[0])
	if err != nil {
		return Identity{}, err
	}
	if len(chain) == 1 {
		return Identity{Membership: Membership{Member: MemberID(key)}}, nil
	}
	// Without this check, a member could show its own chain and pass for a peer of the admin who signed it.
	if leaf.IsCA {
		return Identity{}, errors.New("a member's certificate was shown in place of a peer's")
	}
	m, err := Chain(chain[1:]).Check()
	if err != nil {
		return Identity{}, err
	}
	member, _, err := parseCertificate(chain[1])
	if err != nil {
		return Identity{}, err
	}
	if err := leaf.CheckSignatureFrom(member); err != nil {
		return Identity{}, fmt.Errorf("the peer's key is not signed by its member: %w", err)
	}
	return Identity{Membership: m, Peer: PeerID(key), Name: leaf.Subject.CommonName}, nil
}

// stranger reports whether the other side showed only a member key, and no proof of membership.
func (id Identity) stranger() bool { return id.Peer == chord.ID{} }
