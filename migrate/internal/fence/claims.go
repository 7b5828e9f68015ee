// Package fence keeps a guest that has been promoted from running twice, once its hosts have spoken.
//
//	claims.go   two hosts tell each other the newest generation that they know of each guest
//	spread.go   the daemon does that with all peers, whenever it knows something new
//	enforce.go  a copy that is outranked is kept paused
//	admit.go    such a copy is neither replicated nor moved to a host that knows better
//	boot.go     a guest with a replica starts only once its host has asked
package fence

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"

	"handoff/internal/config"
	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

// claimsAtOnce keeps a request within the limits of a message.
const claimsAtOnce = 500

var errMalformed = errors.New("a claim on a guest is malformed")

// A Speaker exchanges claims on behalf of this host. It needs neither the daemon nor libvirt.
type Speaker struct {
	StateDir string
	Settings *config.Config
}

func (s Speaker) guests() ownership.Store { return ownership.Store(s.StateDir) }

func claimsOf(records []ownership.GuestRecord) (claims []protocol.Claim) {
	for _, record := range records {
		if claim, hasOne := record.Claim(); hasOne {
			claims = append(claims, protocol.Claim{UUID: record.UUID, Claim: claim})
		}
	}
	return claims
}

// Exchange returns nil once each host knows what the other does, or if the peer's release keeps no replicas.
func (s Speaker) Exchange(ctx context.Context, peer string) error {
	client, err := protocol.Dial(ctx, s.Settings, peer)
	if err != nil {
		return err
	}
	defer client.Close()
	records, _ := s.guests().List() // One that cannot be read keeps its guest from starting.
	for claims := range slices.Chunk(claimsOf(records), claimsAtOnce) {
		reply, err := client.Call(ctx, protocol.Request{Claims: claims})
		if err != nil && strings.Contains(err.Error(), "out of turn") {
			return nil
		} else if err != nil {
			return err
		}
		if _, err := s.hear(peer, reply.Claims); err != nil {
			return err
		}
	}
	return nil
}

// hear returns the guests of which it has noted something new.
func (s Speaker) hear(peer string, claims []protocol.Claim) (changed []string, err error) {
	if slices.ContainsFunc(claims, isMalformed) {
		return nil, errMalformed
	}
	for _, claim := range claims {
		// A record that cannot be read keeps its guest from starting.
		if record, _ := s.guests().Load(claim.UUID); !record.IsNews(claim.Generation) {
			continue
		}
		claim.Holder = s.holderOf(peer, claim.Holder)
		changed = append(changed, claim.UUID)
		err = errors.Join(err, s.guests().Edit(claim.UUID, func(record *ownership.GuestRecord) { record.Hear(claim.Claim) }))
	}
	return changed, err
}

func isMalformed(claim protocol.Claim) bool {
	const longestName = 255
	name := claim.Holder.Name
	isPlain := len(name) <= longestName && !strings.ContainsFunc(name, unicode.IsControl)
	return !domxml.IsUUID(claim.UUID) || !claim.IsWellFormed() || !isPlain
}

// holderOf gives a host that a peer has named the name that it has here, if it has one.
func (s Speaker) holderOf(peer string, named ownership.Peer) ownership.Peer {
	switch {
	case named == ownership.Peer{}:
		return ownership.PeerNamed(s.Settings, peer)
	case named.Key == s.Settings.Identity.Fingerprint():
		named.Name = "this host, as " + peer + " remembers it,"
	default:
		named.Name = named.NameIn(s.Settings)
	}
	return named
}

// A Service is the daemon's part in fencing. Any number of them may be in use.
type Service struct{ host *local.Host }

// New returns the service of a host.
func New(host *local.Host) Service { return Service{host} }

// Speaker has the present settings.
func (s Service) Speaker() Speaker {
	return Speaker{StateDir: s.host.StateDir, Settings: s.host.Settings().Config}
}

// Answer returns the claims that outrank a peer's. A copy that those of the peer outrank is paused by then, unless
// libvirt is slow.
func (s Service) Answer(ctx context.Context, peer string, claims []protocol.Claim) (newer []protocol.Claim, err error) {
	const pauseLimit = 5 * time.Second
	changed, err := s.Speaker().hear(peer, claims)
	ctx, cancel := context.WithTimeout(ctx, pauseLimit)
	defer cancel()
	for _, uuid := range changed {
		s.host.NewClaims.Raise()
		_, _ = s.Enforce(ctx, uuid) // The daemon keeps trying.
	}
	if err != nil {
		return nil, err
	}
	for _, claim := range claims {
		if record, _ := s.host.Guests().Load(claim.UUID); record.IsOutOfDate(claim.Generation) {
			newer = append(newer, claimsOf([]ownership.GuestRecord{record})...)
		}
	}
	return newer, nil
}
