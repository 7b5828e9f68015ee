package commit

import "errors"

// SourceState is what the source journals.
type SourceState struct {
	// Offered means that libvirtd may have been told that the destination finished.
	Offered bool    `json:"offered,omitempty"`
	Outcome Outcome `json:"outcome,omitempty"`
	// Restored means that the guest needs nothing more on this host.
	Restored bool `json:"restored,omitempty"`
}

// A SourceWorld is what the source acts on. Each call can be repeated.
type SourceWorld interface {
	Save(SourceState) error
	Forget() error
	Fate() (Fate, error)
	// Restore tidies up here: a guest that stays runs again, if it ran before.
	Restore(Outcome) error
	// Tell returns nil once the destination has acted on the outcome.
	Tell(Outcome) error
}

// A Source is the source's side of one handoff.
type Source struct {
	SourceState
	World SourceWorld

	told bool
}

func (s *Source) save(next SourceState) error {
	if err := s.World.Save(next); err != nil {
		return err
	}
	s.SourceState = next
	return nil
}

// Offer must succeed before libvirtd sees the destination's reply to Finish.
func (s *Source) Offer() error {
	if s.Outcome != "" {
		return errors.New("the handoff has been called off")
	}
	return s.save(SourceState{Offered: true})
}

// Decide imposes an outcome that is known by other means, such as an operator.
func (s *Source) Decide(outcome Outcome) error {
	if outcome == Move && !s.Offered {
		return ErrNotHeld
	}
	s.told = false
	return s.save(SourceState{Offered: s.Offered, Outcome: outcome})
}

// Settle is for a handoff that has ended in any way. Repeat it until it succeeds.
func (s *Source) Settle() error {
	if s.Outcome == "" && !s.Offered {
		s.Outcome = Stay // This is not saved, since the disk may be full. A restart decides the same.
	}
	if s.Outcome == "" {
		outcome, err := s.learnOutcome()
		if err != nil {
			return err
		}
		if err := s.Decide(outcome); err != nil && outcome == Stay {
			return err
		}
		// The only copy must not stay paused for a journal that cannot be written. A restart never decides otherwise.
		s.Outcome = outcome
	}
	// The host that is to run the guest goes first, so that the guest never waits for the other.
	first, second := s.restore, s.tell
	if s.Outcome == Move {
		first, second = s.tell, s.restore
	}
	// The second step is tried even if the first fails, since neither needs the other.
	firstErr := first()
	secondErr := second()
	if err := errors.Join(firstErr, secondErr); err != nil {
		return err
	}
	return s.World.Forget()
}

func (s *Source) learnOutcome() (Outcome, error) {
	switch fate, err := s.World.Fate(); {
	case err != nil:
		return "", err
	case fate == Survived:
		return Stay, nil
	case fate == Migrated:
		return Move, nil
	case fate == Vanished:
		return "", ErrUnknown
	}
	return "", ErrPending
}

func (s *Source) restore() error {
	if s.Restored {
		return nil
	}
	if err := s.World.Restore(s.Outcome); err != nil {
		return err
	}
	return s.save(SourceState{s.Offered, s.Outcome, true})
}

func (s *Source) tell() error {
	if s.told {
		return nil
	}
	err := s.World.Tell(s.Outcome)
	s.told = err == nil
	return err
}
