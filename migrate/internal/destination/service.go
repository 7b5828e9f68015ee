// Package destination is a handoff at the host that the guest comes to.
//
// A session answers a peer's requests, and starts a transfer when one of them is a plan. The
// transfer lives in memory, and drives this host's libvirtd; transfer.go draws its course. Its
// settlement is journalled, and outlives it until the outcome has been carried out, by adopt.go or
// discard.go. Package disks fills the guest's disks, and package incoming talks to its QEMU.
package destination

import (
	"errors"
	"slices"
	"sync"

	"handoff/migrate/commit"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/unsettled"
	"handoff/storage"
)

// A Service runs all of a host's incoming handoffs.
type Service struct {
	host    *local.Host
	journal journal.Journal
	// claiming is held while a transfer checks its guest and paths against the others', and joins them.
	claiming     sync.Mutex
	reservations reservations
	unsettled    unsettled.List[Settlement]
}

// NewService takes up the handoffs that an earlier daemon left.
func NewService(host *local.Host, records []journal.Incoming) *Service {
	s := &Service{host: host, journal: host.Journal()}
	s.reservations.byPath = map[string]*reservation{}
	for _, record := range records {
		unsettled.TakeUp(host, &record)
		custody := s.journal.RecoverCustody(&record, host.Tracker)
		settlement := s.addSettlement(record, nil, notify.NewScripts(host, record.Handoff, commit.Move))
		settlement.custody = custody
		settlement.begin()
	}
	return s
}

// Unsettled lists the handoffs that are under way or unsettled.
func (s *Service) Unsettled() []*Settlement { return s.unsettled.All() }

// Receiving reports whether a transfer is bringing this guest here right now.
func (s *Service) Receiving(uuid string) bool {
	return slices.ContainsFunc(s.Unsettled(), func(each *Settlement) bool {
		return each.UUID == uuid && each.IsUnderWay()
	})
}

// StartsQEMUOf reports whether a transfer is waiting for libvirt to start this guest's QEMU.
func (s *Service) StartsQEMUOf(uuid string) bool {
	return slices.ContainsFunc(s.Unsettled(), func(each *Settlement) bool {
		return each.UUID == uuid && each.startsQEMU.Load()
	})
}

// ForgetRemovedPeers ends the handoffs that wait only for the decision of a host that is no longer a peer.
func (s *Service) ForgetRemovedPeers() {
	for _, each := range s.Unsettled() {
		if _, isPeer := s.host.Settings().PeerNamed(each.PeerName()); !isPeer {
			_ = each.GiveUpOnPeer() // One that is not decided yet stays, and `handoff status` shows it.
		}
	}
}

// dropStale ends what is left of a peer's earlier try, which that peer has given up.
func (s *Service) dropStale(peer, uuid string) {
	for _, earlier := range s.Unsettled() {
		if earlier.PeerName() == peer && earlier.UUID == uuid {
			earlier.stopTransfer()
			earlier.settleSoon()
		}
	}
}

// openIdleCache is a presend.CacheOpener.
func (s *Service) openIdleCache(owner local.CacheOwner, free int64) (*storage.Cache, error) {
	s.claiming.Lock()
	defer s.claiming.Unlock()
	if s.Receiving(owner.UUID) {
		return nil, errors.New("a handoff is bringing this guest right now")
	}
	return s.host.OpenGuestCache(owner, free), nil
}
