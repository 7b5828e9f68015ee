// Package server is the server of a host's tethers. It is a process of its own, so that guests do
// not depend on the daemon, and it runs only while there are records for it to follow.
//
// A frame passes these:
//
//	tap.go             it is read from a tap
//	remote.go          it goes into the best tunnel to the other host
//	control_stream.go  it comes out there, among the messages that the two hosts send each other
//	home.go            or away.go, which writes it to that interface's tap
//	bridge.go          away from home, it goes from that tap to the guest's
package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/resolver"
	"handoff/internal/syncx"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

const (
	followEvery = 500 * time.Millisecond
	// The last peers need a moment to handle that their tethers have ended.
	linger = 3 * time.Second
)

var errIdle = errors.New("there is no tether")

type server struct {
	names    resolver.Cache
	ctx      context.Context
	store    tether.Store
	devices  devices
	settings atomic.Pointer[config.Config]
	warn     func(string)
	// unauthenticated has a slot for each TCP connection that is not yet authenticated.
	unauthenticated chan struct{}

	// mu guards these, and each field of a home or an away that is not atomic. No frame waits for it.
	mu         sync.Mutex
	homes      map[string]*home
	aways      map[string]*away
	lastNeeded time.Time
	// unreadable says why a record could not be read, so that there may be tethers that it does not know of.
	unreadable error
	// udpAddress is where it listens, or "". stopUDP ends that.
	udpAddress string
	stopUDP    context.CancelFunc
}

func newServer(ctx context.Context, store tether.Store, host devices, warn func(string)) *server {
	return &server{
		ctx: ctx, store: store, devices: host, warn: warn, unauthenticated: make(chan struct{}, maxUnauthenticated),
		homes: map[string]*home{}, aways: map[string]*away{}, lastNeeded: time.Now(), stopUDP: func() {},
	}
}

// Run serves until ctx ends, or no tether is left. It calls ready once the host has a server, which may be another.
func Run(ctx context.Context, ready func(), warn func(string)) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	s := newServer(ctx, tether.Store(config.StateDir), kernel{}, warn)
	lock, err := becomeTheServer(ctx)
	if lock == nil {
		return err
	}
	defer lock.Close()
	if err := s.reload(); err != nil {
		return err
	}
	listener, err := s.listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	ready()
	_ = syncx.Every(ctx, followEvery, nil, s.followIfNeeded) // It fails only with errIdle.
	return nil
}

func (s *server) reload() error {
	settings, err := config.Load(config.Dir)
	if err == nil {
		s.configure(settings)
	}
	return err
}

func (s *server) configure(settings *config.Config) {
	s.settings.Store(settings)
	// This comes first, since a peer takes it as final that we do not know its tether.
	s.follow()
	if err := s.listenOnUDP(settings.Listen); err != nil {
		s.warn(fmt.Sprintf("peers' tethers must come over TCP: %v", err))
	}
}

func (s *server) listenOnUDP(address string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if address == s.udpAddress {
		return nil
	}
	ctx, stop := context.WithCancel(s.ctx)
	if err := tunnel.ServeUDP(ctx, address, s.acceptor, s.accept); err != nil {
		stop()
		return err
	}
	s.stopUDP()
	s.udpAddress, s.stopUDP = address, stop
	return nil
}

// acceptor returns a server with this host's present key.
func (s *server) acceptor() *link.Server { return config.NewServer(s.settings.Load) }

func (s *server) followIfNeeded() error {
	s.follow()
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.homes)+len(s.aways) == 0 && s.unreadable == nil && time.Since(s.lastNeeded) > linger {
		return errIdle
	}
	return nil
}

// follow makes this host as the records say, and returns how things then stand.
func (s *server) follow() (tethers []control.Tether) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unreadable = errors.Join(s.followHomes(), s.followAways())
	for _, h := range s.homes {
		tethers = append(tethers, h.status()...)
	}
	for _, a := range s.aways {
		tethers = append(tethers, a.status())
	}
	if len(tethers) > 0 {
		s.lastNeeded = time.Now()
	}
	return tethers
}

func (s *server) followHomes() error {
	records, err := s.store.Homes()
	isRecorded := map[string]bool{}
	for _, record := range records {
		isRecorded[record.Handoff] = true
		if s.homes[record.Handoff] == nil {
			s.homes[record.Handoff] = &home{server: s}
		}
		s.homes[record.Handoff].follow(record)
	}
	for handoff, h := range s.homes {
		// A record that cannot be read now is no reason to cut a guest off.
		if !isRecorded[handoff] && !s.store.HasHome(handoff) {
			h.close()
			delete(s.homes, handoff)
		}
	}
	return err
}

func (s *server) followAways() error {
	records, err := s.store.Aways()
	isRecorded := map[string]bool{}
	for _, record := range records {
		if s.aways[record.Handoff] == nil {
			s.aways[record.Handoff] = newAway(s, record)
		}
		isRecorded[record.Handoff] = s.aways[record.Handoff].follow(record)
	}
	for handoff, a := range s.aways {
		if !isRecorded[handoff] && !s.store.HasAway(handoff) {
			a.close()
			delete(s.aways, handoff)
		}
	}
	return err
}

// remoteOf returns nil for a tether that this host does not have. The caller holds s.mu.
func (s *server) remoteOf(key remoteKey) *remote {
	if a := s.aways[key.handoff]; a != nil && key.side == control.Away {
		return a.remote
	}
	for _, h := range s.homes {
		for _, r := range h.remotes {
			if r.key == key {
				return r
			}
		}
	}
	return nil
}
