package link

import (
	"context"
	"net"
	"time"
)

// A Route makes the connections to one peer, and shares the link among them.
type Route interface {
	Connect(context.Context, Attempt) (Carrier, error)
}

// An Attempt describes the connection that a session wants.
type Attempt struct {
	// IsRedial means that the session has lost a connection, and will keep trying.
	IsRedial bool `json:"redial,omitempty"`
	// ChecksPaths means that the last connection did not lead to the peer.
	ChecksPaths bool `json:"checks_paths,omitempty"`
}

// Limit is how long TCP may take to connect. A redial gives up early and starts again, before TCP's back-off grows.
func (a Attempt) Limit() time.Duration {
	if a.IsRedial {
		return 3 * time.Second
	}
	return handshakeLimit
}

// A Carrier is a TCP connection that a Route has made.
type Carrier interface {
	net.Conn
	// Ask says at once how much bulk data may be written now.
	Ask(Demand) Grant
	// HasOtherPaths reports whether the route could have made it another way.
	HasOtherPaths() bool
}

// A Priority orders the bulk data of sessions. A higher one is always sent first.
type Priority int8

// The priorities.
const (
	Background  Priority = -1
	Ordinary    Priority = 0
	PausedGuest Priority = 1
)

// A Demand is bulk data that is ready to be sent.
type Demand struct {
	Bytes    int64
	Priority Priority
	// IgnoresSettings means that the operator has given this session a bandwidth in place of the configured ones.
	IgnoresSettings bool
}

// A Grant answers a Demand.
type Grant struct {
	Bytes int64
	// Wait is when to ask again, if Bytes is 0.
	Wait time.Duration
	// IsOutranked means that Bytes is 0 because a session of higher priority needs the link.
	IsOutranked bool
	// Limit is the session's part of the configured bandwidth, in bytes a second, or 0 if there is none.
	Limit int64
}
