package server

import (
	"errors"
	"slices"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/internal/tether"
)

// A home stands in for a guest on the networks that it left. Frames pass only between its taps and
// one line, and never from a line to a line, so it can make no loop.
type home struct {
	server *server
	record tether.Home
	taps   taps
	// bridges are by their cards' numbers.
	bridges [tether.MaxCards]addressWatch
	// lines has one for each of the record's ends, in their order.
	lines []*line
	// current is the last of them on which the guest has run, or nil.
	current atomic.Pointer[line]
	// problem says why a tap passes no frames.
	problem error
}

func (h *home) follow(record tether.Home) {
	h.record = record
	h.followEnds()
	hadProblem := h.problem != nil
	h.problem = nil
	for _, card := range record.Cards {
		h.problem = errors.Join(h.problem, h.keepTap(card))
	}
	if hadProblem && h.problem == nil {
		h.announce()
	}
	for _, card := range record.Cards {
		h.bridges[card.Number].follow(card)
	}
}

func (h *home) keepTap(card tether.Card) error {
	t, err := h.taps.open(card, belowGuestsTap, h.send)
	if err != nil {
		return err
	}
	if err := card.Port.Attach(t.Name()); err != nil {
		return err
	}
	if err := card.Port.YieldToLibvirt(t.Name(), t.card); err != nil {
		return err
	}
	return tether.CheckForwarding(t.Name())
}

func (h *home) followEnds() {
	var lines []*line
	for _, end := range h.record.Ends {
		key := lineKey{handoff: end.Handoff, side: control.Home}
		if i := slices.IndexFunc(h.lines, func(l *line) bool { return l.key == key }); i >= 0 {
			lines = append(lines, h.lines[i])
		} else {
			lines = append(lines, h.server.newLine(key, end.Peer, h))
		}
	}
	for _, l := range h.lines {
		if !slices.Contains(lines, l) {
			l.stop()
		}
	}
	h.lines = lines
	h.chooseCurrent()
}

func (h *home) chooseCurrent() {
	var current *line
	for _, l := range h.lines {
		if l.isActive.Load() {
			current = l
		}
	}
	if h.current.Swap(current) != current {
		h.announce()
	}
}

// announce says nothing of a guest that may still be here.
func (h *home) announce() {
	for _, card := range h.record.Cards {
		if t := h.taps.of(card.Number); t != nil && h.current.Load() != nil {
			t.announce()
			h.bridges[card.Number].repeat()
		}
	}
}

func (h *home) send(packet []byte) {
	if l := h.current.Load(); l != nil {
		l.send(packet)
	}
}

// deliver takes the guest's first frame from a host as the sign that it runs there, since no word could come sooner.
func (h *home) deliver(from *line, card uint8, frame []byte) {
	t := h.taps.of(card)
	if t == nil {
		return
	}
	if !from.isActive.Load() && t.isFromGuest(frame) {
		from.isActive.Store(true)
		h.server.mu.Lock()
		h.chooseCurrent()
		h.server.mu.Unlock()
	}
	if h.current.Load() == from {
		t.write(frame)
	}
}

func (h *home) fill(n *note) {
	if h.problem != nil {
		n.Problem = h.problem.Error()
	}
}

func (h *home) hear(l *line, n note) {
	if !n.IsUnknown && n.Stay.Revision < l.revision {
		return
	}
	l.revision = max(l.revision, n.Stay.Revision)
	if n.Stay.HasArrived {
		l.isActive.Store(true)
	}
	if ends := h.endsAfter(h.record, n); !slices.Equal(ends, h.record.Ends) {
		// If this cannot be saved now, the note's next copy tries again.
		_ = h.server.store.UpdateHome(h.record.Handoff, func(record *tether.Home) { record.Ends = h.endsAfter(*record, n) })
		_ = h.server.followHomes() // The next round notes a record that cannot be read.
	}
	h.chooseCurrent()
}

// endsAfter lets only the host that has the guest say where it may be.
func (h *home) endsAfter(record tether.Home, n note) []tether.End {
	record.Ends = slices.Clone(record.Ends)
	speaker := record.End(n.Handoff)
	switch {
	case speaker == nil:
		return record.Ends
	case n.IsUnknown:
		return slices.DeleteFunc(record.Ends, func(end tether.End) bool { return end.Handoff == n.Handoff && end.HasAnswered })
	case n.Stay.IsOver():
		return nil
	}
	speaker.HasAnswered = true
	if !n.Stay.HasArrived {
		return record.Ends
	}
	ends := []tether.End{*speaker}
	next := n.Stay.Next
	if known := record.End(next.Handoff); known != nil && known != speaker {
		return append(ends, *known)
	}
	if peer, isPeer := next.To.PeerIn(h.server.settings.Load()); isPeer && next.Handoff != n.Handoff {
		return append(ends, tether.End{Handoff: next.Handoff, Peer: peer})
	}
	return ends
}

func (h *home) status() (tethers []control.Tether) {
	for _, l := range h.lines {
		tethers = append(tethers, l.status(h.record.Guest, h.problem))
	}
	return tethers
}

func (h *home) close() {
	h.record.Ends = nil
	h.followEnds()
	h.taps.close()
	for _, card := range h.record.Cards {
		h.bridges[card.Number].follow(card)
	}
}
