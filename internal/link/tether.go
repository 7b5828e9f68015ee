package link

import "crypto/tls"

// A tether uses the link's keys and port number, but another process serves it. Over TCP it says so
// before TLS, since a connection cannot change hands after that.

// TetherPreamble is the first byte of a tether's TCP connection. No TLS record begins with it.
const TetherPreamble = 'T'

// TetherTLS returns the configuration for the end that dials.
func (d Dialer) TetherTLS() *tls.Config { return d.tlsConfig(tetherProtocol) }

// TetherTLS returns the configuration for the end that accepts.
func (s *Server) TetherTLS() *tls.Config { return s.tlsConfig(tetherProtocol, s.Accept) }
