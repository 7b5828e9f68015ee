// Package source is a handoff at the host that the guest leaves.
//
// Package proxy starts a Transfer when libvirt calls Prepare. The transfer lives in memory,
// and package phase draws its course. Its Settlement is journalled, and outlives it until
// the outcome has been carried out on both hosts. The packages below this one are the parts
// that a transfer wires together.
package source

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/source/admission"
)

// A Service runs all of a host's outgoing handoffs.
type Service struct {
	host      *local.Host
	journal   journal.Journal
	admission admission.Queue

	mu        sync.Mutex
	unsettled map[string]*Settlement
	jobs      map[string]*Job
}

// NewService takes up the handoffs that an earlier daemon left.
func NewService(host *local.Host, records []journal.Outgoing) *Service {
	s := &Service{
		host: host, journal: host.Journal(), unsettled: map[string]*Settlement{}, jobs: map[string]*Job{},
	}
	s.Reconfigure()
	for _, record := range records {
		isChanged := record.NoteKey(host.Settings().Config)
		if err := s.journal.TakeUp(record, isChanged); err != nil {
			record.Logger(host.Log).WithError(err).Warn("could not take room for the handoff's records")
		}
		s.addSettlement(record, nil).begin(nil)
	}
	return s
}

// Reconfigure is called once the host has new settings.
func (s *Service) Reconfigure() { s.admission.SetLimit(s.host.Settings().MaxHandoffs) }

// Unsettled lists the handoffs that are under way or unsettled.
func (s *Service) Unsettled() []*Settlement {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.unsettled))
}

// supersede settles a guest's earlier handoffs before a new one starts. The guest is
// evidently here, and the same peer must first drop its old copy.
func (s *Service) supersede(ctx context.Context, uuid, peer string) error {
	for _, earlier := range s.Unsettled() {
		if earlier.UUID != uuid {
			continue
		}
		earlier.superseded.Store(true)
		if earlier.peerName() != peer {
			continue
		}
		select {
		case <-earlier.settled.Done():
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(2 * tellLimit):
			return fmt.Errorf("the earlier handoff %s of this domain is not settled: %s",
				earlier.ID, earlier.status.Read().Problem)
		}
	}
	return nil
}
