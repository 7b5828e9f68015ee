package migrate

import (
	"cmp"
	"slices"
	"sync"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
)

// A notice is how a handoff shows in `handoff status`. Its lock is never held for
// long, unlike those of the state machines.
type notice struct {
	log logrus.FieldLogger

	mu     sync.Mutex
	status control.Handoff
}

func newNotice(h heading, direction control.Direction, log logrus.FieldLogger) *notice {
	return &notice{log: h.logger(log), status: control.Handoff{
		ID: h.ID, Domain: h.Domain, UUID: h.UUID, Peer: h.Peer, Direction: direction, Started: h.Started, Phase: control.Preparing,
	}}
}

func (n *notice) update(change func(*control.Handoff)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.status)
}

// advance never goes back, as events may be seen out of order.
func (n *notice) advance(phase control.Phase) {
	order := control.Phases()
	n.update(func(s *control.Handoff) {
		if slices.Index(order, phase) > slices.Index(order, s.Phase) {
			s.Phase = phase
			n.log.WithField("phase", phase).Info("handoff goes on")
		}
	})
}

func (n *notice) warn(warning string) {
	n.log.WithField("warning", warning).Warn("handoff needs attention")
	n.update(func(s *control.Handoff) { s.Warnings = append(s.Warnings, warning) })
}

// stuck records why a handoff is not yet settled, and logs each new reason once.
func (n *notice) stuck(err error, unknown bool) {
	n.update(func(s *control.Handoff) {
		if s.Phase = control.Settling; unknown {
			s.Phase = control.Unknown
		}
		if s.Problem != err.Error() {
			s.Problem = err.Error()
			n.log.WithError(err).Warn("handoff is not settled yet")
		}
	})
}

func (n *notice) read() (status control.Handoff) {
	n.update(func(s *control.Handoff) { status = *s })
	return status
}

func (n *notice) isQueued() bool { return n.read().Phase == control.Queued }

// Handoffs lists those under way or unsettled, oldest first.
func (h *Host) Handoffs() []control.Handoff {
	all := []control.Handoff{}
	departures, arrivals := h.unsettled()
	for _, d := range departures {
		all = append(all, d.read())
	}
	for _, a := range arrivals {
		all = append(all, a.read())
	}
	slices.SortFunc(all, func(a, b control.Handoff) int { return cmp.Or(a.Started.Compare(b.Started), cmp.Compare(a.ID, b.ID)) })
	return all
}
