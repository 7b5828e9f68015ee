// Package link joins two hosts with a session: a few ordered byte streams over one TLS connection, which is
// replaced without loss when it breaks.
//
// Tethers and the configuration need the link too, so its code lies in internal/link. This package has what other
// programs may use of it.
package link

import (
	"crypto/tls"

	"handoff/internal/link"
)

type (
	// An Identity is this host's key.
	Identity = link.Identity
	// A Fingerprint is the SHA-256 of a host's public key.
	Fingerprint = link.Fingerprint
	// A Credential is what the other end has proved that it holds.
	Credential = link.Credential
	// A Dialer opens sessions to one peer.
	Dialer = link.Dialer
	// A Server accepts sessions.
	Server = link.Server
	// A Session outlasts the connections that carry it.
	Session = link.Session
	// A Lane is one of a session's byte streams.
	Lane = link.Lane
	// A Path is what TCP has measured of a session's connection.
	Path = link.Path
)

// The lanes, in the order of their priority.
const (
	Control = link.Control
	Repairs = link.Repairs
	Bulk    = link.Bulk
)

// TetherPreamble is the first byte of a tether's TCP connection.
const TetherPreamble = link.TetherPreamble

var (
	// ErrStranger means that the other end refused our key.
	ErrStranger = link.ErrStranger
	// ErrWrongKey means that the other end's key is not the pinned one.
	ErrWrongKey = link.ErrWrongKey
	// ErrUntrusted means that the other end's certificate is not accepted.
	ErrUntrusted = link.ErrUntrusted
	// ErrClosed means that the session was closed.
	ErrClosed = link.ErrClosed
)

// GenerateKey returns a new private key in PEM form.
func GenerateKey() ([]byte, error) { return link.GenerateKey() }

// ParseIdentity reads what GenerateKey returned.
func ParseIdentity(text []byte) (*Identity, error) { return link.ParseIdentity(text) }

// CredentialOf is for a handshake that has succeeded.
func CredentialOf(state tls.ConnectionState) Credential { return link.CredentialOf(state) }
