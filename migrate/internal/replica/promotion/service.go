// Package promotion makes a guest this host's on an operator's word, without its owner's consent.
//
//	check.go    what refuses a promotion
//	promote.go  its steps, which are undone after a crash before the commit, and finished after one later
//	disks.go    the guest's images, and state_files.go its NVRAM and TPM state
//	resolve.go  the choice between two copies
package promotion

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"handoff/internal/durable"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/store"
)

// A record lasts from before a promotion changes anything until its event has been announced. Its ID becomes that of
// the guest's generation, which is the commit.
type record struct {
	ID   string `json:"id"`
	UUID string `json:"uuid"`
	Name string `json:"name"`
	// Peer has lost the guest, and Replica is the ID of the one that it had here.
	Peer    ownership.Peer `json:"peer"`
	Replica string         `json:"replica"`
	// Directory has the directories of the replicas.
	Directory string `json:"directory"`
	// Paths are those that the images are meant to get, by their targets. One is "" if it cannot have its own.
	Paths map[string]string `json:"paths"`

	// The rest is there by the commit.

	XML string `json:"xml,omitempty"`
	// StateFiles are the names of those that lie among the links.
	StateFiles []string  `json:"state_files,omitempty"`
	Point      time.Time `json:"point,omitzero"`
	Autostarts bool      `json:"autostart,omitempty"`
	Starts     bool      `json:"starts,omitempty"`
}

func (record) FormatVersion() int { return 1 }

// A Service has a host's promotions. The daemon has one.
type Service struct {
	host *local.Host
	// wake starts the work that follows a promotion.
	wake syncx.Signal

	mu sync.Mutex
	// answers are the peers' latest, by their names.
	answers map[string]answer
	// busy has the IDs of the promotions that a goroutine is working on.
	busy     map[string]bool
	problems []string
}

// NewService returns the service of a host.
func NewService(host *local.Host) *Service {
	return &Service{host: host, wake: syncx.NewSignal(), answers: map[string]answer{}, busy: map[string]bool{}}
}

func (s *Service) path(id string) string {
	return filepath.Join(s.host.StateDir, "promotions", id+".json")
}

func (s *Service) save(r *record) error { return durable.Save(s.path(r.ID), r) }

// take reports false if another goroutine has the promotion.
func (s *Service) take(id string) (release func(), isFree bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.busy[id] {
		return nil, false
	}
	s.busy[id] = true
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.busy, id)
	}, true
}

func (s *Service) isStarting(uuid string) bool {
	records, _ := durable.LoadAll[record](s.path("*")) // Problems lists those that cannot be read.
	return s.host.Guests().IsLocked(uuid) && slices.ContainsFunc(records, func(r record) bool { return r.UUID == uuid })
}

// Problems say why promotions that were cut short are not finished or undone.
func (s *Service) Problems() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.problems
}

// Watch takes up the promotions that were cut short, and gives the replicas of promoted guests files of their own. It
// returns when ctx ends.
func (s *Service) Watch(ctx context.Context) {
	const every = 2 * time.Second
	var copying sync.WaitGroup
	defer copying.Wait()
	copying.Go(func() {
		_ = syncx.Every(ctx, every, s.wake, func() error { // The function never fails.
			// The merge that follows the copy would keep a guest from starting.
			store.NewService(s.host).CopySharedBases(ctx, s.isStarting)
			return nil
		})
	})
	now := syncx.NewSignal()
	now.Raise()
	_ = syncx.Every(ctx, every, now, func() error {
		s.takeUpAll(ctx)
		return nil
	})
}

func (s *Service) takeUpAll(ctx context.Context) {
	records, err := durable.LoadAll[record](s.path("*"))
	for _, r := range records {
		if failure := s.takeUp(ctx, r.ID); failure != nil {
			err = errors.Join(err, fmt.Errorf("the daemon keeps trying to end the promotion of guest %s: %w", r.Name, failure))
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.problems = nil
	if err != nil {
		s.problems = strings.Split(err.Error(), "\n")
	}
}

func (s *Service) takeUp(ctx context.Context, id string) error {
	release, isFree := s.take(id)
	if !isFree {
		return nil
	}
	defer release()
	r, err := durable.Load[record](s.path(id))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	lock, err := s.host.Guests().Lock(ctx, r.UUID, ownership.LockTimeout)
	if err != nil {
		return err
	}
	defer lock.Release()
	guest, err := s.host.Guests().Load(r.UUID)
	if err != nil {
		return err
	}
	if isCommitted := guest.Generation != nil && guest.Generation.Includes(r.ID); !isCommitted {
		return s.undo(ctx, &r)
	}
	problem, err := s.finish(ctx, &r)
	if err != nil {
		return err
	}
	lock.Release()
	return s.announce(ctx, &r, problem)
}
