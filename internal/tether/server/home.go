package server

import (
	"errors"
	"slices"
	"sync/atomic"

	"handoff/internal/control"
	"handoff/internal/tether"
)

// A home is the endpoint that stands in for a guest on the networks that it left. Frames pass only
// between its taps and one remote, and never from a remote to a remote, so it can make no loop.
type home struct {
	server *server
	record tether.Home
	taps   taps
	// bridges are by their interfaces' numbers.
	bridges [tether.MaxInterfaces]addressWatch
	// remotes has one for each of the record's ends, in their order.
	remotes []*remote
	// current is the last of them on which the guest has run, or nil.
	current atomic.Pointer[remote]
	// problem says why a tap passes no frames.
	problem error
}

func (h *home) follow(record tether.Home) {
	h.record = record
	h.followEnds()
	hadProblem := h.problem != nil
	h.problem = nil
	for _, nic := range record.Interfaces {
		h.problem = errors.Join(h.problem, h.keepTap(nic))
	}
	if hadProblem && h.problem == nil {
		h.announce()
	}
	for _, nic := range record.Interfaces {
		h.bridges[nic.Number].follow(h.server.devices, nic)
	}
}

func (h *home) keepTap(nic tether.Interface) error {
	t, err := h.taps.open(h.server.devices, nic, belowGuestsTap, h.send)
	if err != nil {
		return err
	}
	if err := h.server.devices.attach(t.Name(), nic.Port); err != nil {
		return err
	}
	if err := nic.Port.YieldToLibvirt(t.Name(), t.mac); err != nil {
		return err
	}
	return h.server.devices.checkForwarding(t.Name())
}

func (h *home) followEnds() {
	var remotes []*remote
	for _, end := range h.record.Ends {
		key := remoteKey{handoff: end.Handoff, side: control.Home}
		if i := slices.IndexFunc(h.remotes, func(r *remote) bool { return r.key == key }); i >= 0 {
			remotes = append(remotes, h.remotes[i])
		} else {
			remotes = append(remotes, h.server.newRemote(key, end.Peer, h))
		}
	}
	for _, r := range h.remotes {
		if !slices.Contains(remotes, r) {
			r.stop()
		}
	}
	h.remotes = remotes
	h.chooseCurrent()
}

func (h *home) chooseCurrent() {
	var current *remote
	for _, r := range h.remotes {
		if r.isActive.Load() {
			current = r
		}
	}
	if h.current.Swap(current) != current {
		h.announce()
	}
}

// announce tells the switches that the guest is behind our taps. It does nothing while the guest may still be here.
func (h *home) announce() {
	for _, nic := range h.record.Interfaces {
		if t := h.taps.of(nic.Number); t != nil && h.current.Load() != nil {
			t.announce()
			h.bridges[nic.Number].repeat()
		}
	}
}

func (h *home) send(packet []byte) {
	if r := h.current.Load(); r != nil {
		r.send(packet)
	}
}

// deliver takes the guest's first frame from a host as the sign that it runs there. No message could
// come sooner.
func (h *home) deliver(from *remote, nic uint8, frame []byte) {
	t := h.taps.of(nic)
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

func (h *home) state() (tether.GuestState, error) { return tether.GuestState{}, h.problem }

func (h *home) handle(r *remote, m message) {
	if !m.IsUnknown && m.GuestState.Revision < r.revision {
		return
	}
	r.revision = max(r.revision, m.GuestState.Revision)
	if m.GuestState.HasArrived {
		r.isActive.Store(true)
	}
	if ends := h.endsAfter(h.record, m); !slices.Equal(ends, h.record.Ends) {
		// If this cannot be saved now, the message's next copy tries again.
		_ = h.server.store.UpdateHome(h.record.Handoff, func(record *tether.Home) {
			record.Ends = h.endsAfter(*record, m)
		})
		_ = h.server.followHomes() // The next round reports a record that cannot be read.
	}
	h.chooseCurrent()
}

// endsAfter returns the ends that the record is to have after a message. Only the host that has the guest
// can name the next one.
func (h *home) endsAfter(record tether.Home, m message) []tether.End {
	record.Ends = slices.Clone(record.Ends)
	sender := record.End(m.Handoff)
	switch {
	case sender == nil:
		return record.Ends
	case m.IsUnknown:
		hasEnded := func(end tether.End) bool { return end.Handoff == m.Handoff && end.HasAnswered }
		return slices.DeleteFunc(record.Ends, hasEnded)
	case m.GuestState.IsOver():
		return nil
	}
	sender.HasAnswered = true
	if !m.GuestState.HasArrived {
		return record.Ends
	}
	ends := []tether.End{*sender}
	next := m.GuestState.Next
	if known := record.End(next.Handoff); known != nil && known != sender {
		return append(ends, *known)
	}
	if peer, isPeer := next.To.PeerIn(h.server.settings.Load()); isPeer && next.Handoff != m.Handoff {
		return append(ends, tether.End{Handoff: next.Handoff, Peer: peer})
	}
	return ends
}

func (h *home) status() (tethers []control.Tether) {
	for _, r := range h.remotes {
		tethers = append(tethers, r.status(h.record.Guest, h.problem))
	}
	return tethers
}

func (h *home) close() {
	h.record.Ends = nil
	h.followEnds()
	h.taps.close()
	for _, nic := range h.record.Interfaces {
		h.bridges[nic.Number].follow(h.server.devices, nic)
	}
}
