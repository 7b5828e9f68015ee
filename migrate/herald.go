package migrate

import (
	"context"
	"fmt"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/migrate/commit"
)

// A herald tells event scripts of one handoff, on one host. Only its start waits for them.
type herald struct {
	host    *Host
	heading heading
	side    commit.Outcome

	mu      sync.Mutex
	earlier chan struct{} // closed once the scripts of the last event have ended
	cause   error
	ended   bool
}

func (h *Host) newHerald(heading heading, side commit.Outcome) *herald {
	return &herald{host: h, heading: heading, side: side}
}

func (h *herald) event(name control.EventName) control.Event {
	return control.Event{
		Version: control.EventVersion, Event: name, Side: string(h.side), Time: time.Now(),
		ID: h.heading.ID, Domain: h.heading.Domain, UUID: h.heading.UUID, Peer: h.heading.Peer, Started: h.heading.Started,
	}
}

func (h *herald) start(ctx context.Context) error {
	if err := h.host.Announce(ctx, h.event(control.Start)); err != nil {
		return fmt.Errorf("vetoed by %w", err)
	}
	return nil
}

func (h *herald) switchover() { h.announce(control.Switchover) }

// blame notes why the transfer ended, for the event of its failure.
func (h *herald) blame(cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.cause = cause
}

func (h *herald) end(outcome commit.Outcome) {
	if outcome == commit.Move {
		h.announce(control.Completion)
	} else {
		h.announce(control.Failure)
	}
}

func (h *herald) announce(name control.EventName) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ended {
		return
	}
	event, earlier, done := h.event(name), h.earlier, make(chan struct{})
	if h.earlier, h.ended = done, name != control.Switchover; name == control.Failure {
		if event.Error = "the daemon was restarted"; h.cause != nil {
			event.Error = h.cause.Error()
		}
	}
	go func() {
		defer close(done)
		if earlier != nil {
			<-earlier
		}
		if err := h.host.Announce(h.host.ctx, event); err != nil {
			h.heading.logger(h.host.Log).WithField("event", name).WithError(err).Warn("an event script failed")
		}
	}()
}
