package destination

import (
	"fmt"

	"handoff/migrate/commit"
	"handoff/migrate/internal/unsettled"
)

// Resolve takes an operator's decision. If it repeats an outcome whose clear-up keeps failing, those failures become
// warnings, so that the handoff can settle.
func (s *Settlement) Resolve(outcome commit.Outcome) error {
	if s.IsUnderWay() {
		return unsettled.ErrUnderWay
	}
	return s.step(func() error {
		if outcome == s.machine.Outcome && !s.machine.Done {
			s.isGivenUp = true
			return s.machine.Settle()
		}
		if err := s.machine.Force(outcome); err != nil {
			return err
		}
		s.Progress.Log.WithField("keep", outcome).Warn("an operator decided the handoff")
		problem := fmt.Errorf("an operator kept the %s's copy, and the source has not been heard from", outcome)
		s.Progress.SetProblem(problem, false)
		return nil
	})
}

// GiveUpOnPeer ends a handoff that waits only for the source's decision, which an operator says will never come.
func (s *Settlement) GiveUpOnPeer() error {
	if s.IsUnderWay() {
		return unsettled.ErrUnderWay
	}
	return s.step(func() error {
		if s.machine.Held && s.machine.Outcome == "" {
			return fmt.Errorf("the guest may be at the source of handoff %s; "+
				"first say which copy lives, with `handoff resolve`", s.ID)
		}
		if err := s.machine.Settle(); err != nil || s.Settled.IsSet() {
			return err
		}
		return s.Forget()
	})
}
