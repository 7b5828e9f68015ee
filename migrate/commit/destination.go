package commit

import "errors"

// DestinationState is what the destination journals.
type DestinationState struct {
	// Held means that the source may have been told that the guest is complete here.
	Held    bool    `json:"held,omitempty"`
	Outcome Outcome `json:"outcome,omitempty"`
	// Forced means that an operator decided, and the source has yet to agree.
	Forced bool `json:"forced,omitempty"`
	// Done means that the outcome has been carried out.
	Done bool `json:"done,omitempty"`
}

// A DestinationWorld is what the destination acts on. Each call can be repeated.
type DestinationWorld interface {
	Save(DestinationState) error
	Forget() error
	// Adopt resumes the guest, and keeps its disks.
	Adopt() error
	// Discard ends the copy, and puts back what it displaced.
	Discard() error
}

// A Destination is the destination's side of one handoff.
type Destination struct {
	DestinationState
	World DestinationWorld
}

// ErrAwaitingSource means that the guest is paused until the source, or an operator, decides.
var ErrAwaitingSource = errors.New("the guest is held paused until the source says whether it let go")

func (d *Destination) save(next DestinationState) error {
	if err := d.World.Save(next); err != nil {
		return err
	}
	d.DestinationState = next
	return nil
}

// Hold must succeed before the source hears that Finish did.
func (d *Destination) Hold() error {
	if d.Outcome != "" {
		return errors.New("the handoff has been called off")
	}
	return d.save(DestinationState{Held: true})
}

// Hear takes the source's decision, and acts on it.
func (d *Destination) Hear(outcome Outcome) error {
	next := DestinationState{Held: d.Held, Outcome: outcome, Done: d.Done}
	conflict := d.Outcome != "" && d.Outcome != outcome
	if conflict {
		next.Outcome = d.Outcome
	} else if outcome == Move && !d.Held {
		return ErrNotHeld
	}
	// The source repeats itself until this succeeds, so a full disk need not hold the guest up.
	if d.Held && next != d.DestinationState && d.save(next) != nil {
		d.DestinationState = next
	}
	if err := d.Settle(); err != nil || !conflict {
		return err
	}
	return ErrConflict
}

// Force takes an operator's decision, and acts on it.
func (d *Destination) Force(outcome Outcome) error {
	if !d.Held || d.Outcome != "" {
		return errors.New("the outcome is not in doubt")
	}
	if err := d.save(DestinationState{Held: true, Outcome: outcome, Forced: true}); err != nil {
		return err
	}
	return d.Settle()
}

// Settle is for a handoff whose transfer has ended in any way. Repeat it until it
// succeeds.
func (d *Destination) Settle() error {
	if d.Outcome == "" {
		if d.Held {
			return ErrAwaitingSource
		}
		d.Outcome = Stay // This is not saved, since the disk may be full. A restart decides the same.
	}
	if !d.Done {
		act := d.World.Discard
		if d.Outcome == Move {
			act = d.World.Adopt
		}
		if err := act(); err != nil {
			return err
		}
		d.Done = true
	}
	if d.Forced {
		return d.save(d.DestinationState)
	}
	return d.World.Forget()
}
