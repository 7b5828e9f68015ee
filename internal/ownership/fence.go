package ownership

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

// ErrFenced means that another copy of a guest has taken the place of this host's.
var ErrFenced = errors.New("this copy of the guest is fenced")

// ErrBeingPromoted means that a promotion has yet to give a guest all of its files.
var ErrBeingPromoted = errors.New("the guest is being promoted; `handoff status` shows any problem with that")

// A Fence is what has been done to a fenced copy, so that it can be undone if an operator chooses that copy.
type Fence struct {
	HadAutostart bool `json:"autostart,omitempty"`
	WasRunning   bool `json:"was_running,omitempty"`
	IsAnnounced  bool `json:"announced,omitempty"`
	// IsGivenUp means that an operator has chosen the other copy.
	IsGivenUp bool `json:"given_up,omitempty"`
	// OldCopy is the ID under which its files have been set aside, if they have.
	OldCopy string `json:"old_copy,omitempty"`
}

// IsFenced reports whether the copy that this host has, or had, must not run. What a move has left here is not fenced by
// that move, since its departure says more.
func (r GuestRecord) IsFenced() bool {
	if r.Generation == nil || r.Latest == nil {
		return false
	}
	if r.IsPromotedElsewhere() {
		return true
	}
	// The destination of a handoff can speak of its generation before the source has noted the departure.
	return r.Departure == nil && !slices.ContainsFunc(r.Handoffs, r.Latest.Includes)
}

// IsPromotedElsewhere reports whether there has been a promotion since this host's generation began.
func (r GuestRecord) IsPromotedElsewhere() bool {
	return r.Generation != nil && r.Latest != nil && r.Latest.Promoted.After(r.Generation.Promoted)
}

// IsInConflict reports whether the other copy has come about without knowledge of this one, so that only an operator can
// choose between them.
func (r GuestRecord) IsInConflict() bool {
	isDecided := r.Fence != nil && r.Fence.IsGivenUp
	return r.IsFenced() && !r.Latest.Includes(r.Generation.ID) && !isDecided
}

// IsSetAside reports whether the files of this host's copy have been given other names.
func (r GuestRecord) IsSetAside() bool { return r.Fence != nil && r.Fence.OldCopy != "" }

// EditFence changes the fence, which it makes if need be.
func (r *GuestRecord) EditFence(change func(*Fence)) {
	if r.Fence == nil {
		r.Fence = &Fence{}
	}
	change(r.Fence)
}

// CheckFence gives the reason for a fence, and the ways out.
func (r GuestRecord) CheckFence() error {
	if !r.IsFenced() {
		return nil
	}
	holder := r.Latest.Holder.Name
	reason := fmt.Sprintf("%s has had a later one since %s", holder, r.Latest.Began.Local().Format(time.DateTime))
	if r.IsPromotedElsewhere() {
		reason = fmt.Sprintf("it was promoted or chosen at %s, and is on %s", r.Latest.Promoted.Local().Format(time.DateTime), holder)
	}
	if r.Departure != nil {
		return fmt.Errorf("%w: %s; remove the definition that it left here with `virsh undefine`", ErrFenced, reason)
	}
	return fmt.Errorf("%w: %s. `handoff replica resolve %s --keep HOST` chooses between the two",
		ErrFenced, reason, cmp.Or(r.Name, r.UUID))
}
