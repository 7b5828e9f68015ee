package config

import (
	"handoff/internal/configfile"
	"handoff/internal/link"
	"handoff/internal/peers"
)

// Peer has moved.
//
//go:fix inline
type Peer = peers.Peer

// Doubt has moved.
//
//go:fix inline
type Doubt = Warning

// Doubts has moved.
//
//go:fix inline
func (c *Config) Doubts(dir string) []Warning { return c.Warnings(dir) }

// CheckName has moved.
//
//go:fix inline
func CheckName(name string) error { return configfile.CheckName(name) }

// LoadIdentity has moved.
//
//go:fix inline
func LoadIdentity(dir string) (*link.Identity, error) { return peers.LoadIdentity(dir) }

// AddPeer has moved.
//
//go:fix inline
func AddPeer(dir string, peer peers.Peer) error { return peers.Add(dir, peer) }

// IsSigned has moved.
//
//go:fix inline
func IsSigned(name string) bool { return peers.IsSigned(name) }

// LoadMap has moved.
//
//go:fix inline
func LoadMap(dir, peer string) (peers.Map, error) { return peers.LoadMap(dir, peer) }
