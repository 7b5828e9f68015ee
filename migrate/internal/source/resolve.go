package source

import (
	"errors"
	"fmt"

	"handoff/migrate/commit"
	"handoff/migrate/internal/unsettled"
)

// Resolve takes an operator's decision.
func (s *Settlement) Resolve(outcome commit.Outcome) error {
	if !s.begun.Load() {
		return unsettled.ErrUnderWay
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.told.IsSet():
		return errors.New("the outcome is not in doubt")
	case outcome == commit.Move && (s.hasQEMU() || s.machine.Outcome == commit.Stay):
		return errors.New("the guest has stayed on this host, so the destination's copy is out of date")
	}
	s.Progress.Log.WithField("keep", outcome).Warn("an operator decided the handoff")
	if err := s.machine.Decide(outcome); err != nil {
		return err
	}
	s.isResolved = true
	// The next try may take a while to fail, and the last one's error speaks of the former outcome.
	problem := fmt.Errorf("an operator kept the %s's copy, and the destination has yet to confirm that", outcome)
	s.Progress.SetProblem(problem, false)
	return nil
}

// GiveUpOnPeer settles a handoff without the destination, which an operator says is gone for good.
func (s *Settlement) GiveUpOnPeer() error {
	if !s.begun.Load() {
		return unsettled.ErrUnderWay
	}
	s.mu.Lock()
	mayHaveLeft := s.machine.Offered && s.machine.Outcome != commit.Stay
	isInDoubt := mayHaveLeft && !s.isResolved && !s.told.IsSet()
	s.isForgotten = !isInDoubt
	s.mu.Unlock()
	if isInDoubt {
		return fmt.Errorf("the guest may be at the destination of handoff %s; "+
			"first say which copy lives, with `handoff resolve`", s.ID)
	}
	return s.settle()
}
