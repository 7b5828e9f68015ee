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
	"sync"
	"time"

	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/source/admission"
	"handoff/migrate/internal/unsettled"
)

// A Service runs all of a host's outgoing handoffs.
type Service struct {
	host      *local.Host
	admission admission.Queue
	unsettled unsettled.List[Settlement]

	mu   sync.Mutex
	jobs map[string]*Job
}

// NewService takes up the handoffs that an earlier daemon left.
func NewService(host *local.Host, records []journal.Outgoing) *Service {
	s := &Service{host: host, jobs: map[string]*Job{}}
	s.Reconfigure()
	for _, record := range records {
		unsettled.TakeUp(host, &record)
		s.addSettlement(record, nil).begin(nil)
	}
	return s
}

// Reconfigure is called once the host has new settings.
func (s *Service) Reconfigure() { s.admission.SetLimit(s.host.Settings().MaxHandoffs) }

// Unsettled lists the handoffs that are under way or unsettled.
func (s *Service) Unsettled() []*Settlement { return s.unsettled.All() }

// supersede settles a guest's earlier handoffs before a new one starts. The guest is
// evidently here, and the same peer must first drop its old copy.
func (s *Service) supersede(ctx context.Context, uuid, peer string) error {
	for _, earlier := range s.Unsettled() {
		if earlier.UUID != uuid {
			continue
		}
		earlier.superseded.Store(true)
		if earlier.PeerName() != peer {
			continue
		}
		select {
		case <-earlier.Settled.Done():
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(2 * tellLimit):
			return fmt.Errorf("the earlier handoff %s of this domain is not settled: %s",
				earlier.ID, earlier.Progress.Read().Problem)
		}
	}
	return nil
}
