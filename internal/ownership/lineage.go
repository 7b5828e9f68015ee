package ownership

import (
	"slices"
	"time"
)

// The methods of this file do no I/O and read no clock, so that a simulation can drive them.

// A Claim says which host has a generation.
type Claim struct {
	Generation
	Holder Peer `json:"holder,omitzero"`
}

// Newest returns the generation that outranks all others of which this host knows, or nil.
func (r GuestRecord) Newest() *Generation {
	if r.Latest != nil {
		return &r.Latest.Generation
	}
	return r.Generation
}

// Claim is what this host tells its peers. It has no holder if that is this host.
func (r GuestRecord) Claim() (claim Claim, hasOne bool) {
	switch {
	case r.Latest != nil:
		return *r.Latest, true
	case r.Generation == nil:
		return Claim{}, false
	case r.Departure != nil:
		return Claim{Generation: *r.Generation, Holder: r.Departure.Peer}, true
	}
	return Claim{Generation: *r.Generation}, true
}

// IsNews reports whether a generation outranks all that this host knows of the guest.
func (r GuestRecord) IsNews(g Generation) bool { return r.Newest() != nil && g.Outranks(*r.Newest()) }

// IsOutOfDate reports whether this host knows of a generation that outranks this one.
func (r GuestRecord) IsOutOfDate(g Generation) bool {
	return r.Newest() != nil && r.Newest().Outranks(g)
}

// IsRelated reports whether a generation has the root that this host knows.
func (r GuestRecord) IsRelated(g Generation) bool {
	return r.Newest() != nil && r.Newest().Root == g.Root
}

// Hear takes a claim whose holder has this host's name for it.
func (r *GuestRecord) Hear(claim Claim) {
	if r.IsNews(claim.Generation) {
		r.Latest = &claim
	}
}

// Follow is Hear for a host that keeps the guest's replica, and so must know its generations even if it never has.
func (r *GuestRecord) Follow(claim Claim) {
	if !r.IsRelated(claim.Generation) {
		r.Generation, r.Latest, r.Fence = nil, &claim, nil
	}
	r.Hear(claim)
}

// Found gives a guest that is here its first generation, unless it has one.
func (r *GuestRecord) Found(id string, now time.Time) {
	if r.Generation == nil {
		r.Generation, r.Latest = new(childOf(id, now)), nil
	}
}

// next descends from all that this host knows, and from one more generation unless that is nil.
func (r GuestRecord) next(id string, now time.Time, heard *Generation) Generation {
	var parents []Generation
	for _, parent := range []*Generation{heard, r.Newest(), r.Generation} {
		if parent == nil {
			continue
		}
		isSame := func(other Generation) bool { return other.ID == parent.ID }
		if len(parents) == 0 || parents[0].Root == parent.Root && !slices.ContainsFunc(parents, isSame) {
			parents = append(parents, *parent)
		}
	}
	return childOf(id, now, parents...)
}

// Promoted returns the generation that an operator's choice of this host would begin. It takes that of the replica, or nil.
func (r GuestRecord) Promoted(id string, now time.Time, ofReplica *Generation) Generation {
	next := r.next(id, now, ofReplica)
	next.Promoted = next.Began
	return next
}

// Own makes the guest this host's, in a new generation.
func (r *GuestRecord) Own(g Generation) {
	r.Generation, r.Departure = &g, nil
	if r.Latest != nil && !r.Latest.Outranks(g) {
		r.Latest = nil
	}
}

// Reclaim is for a guest that had left, and is this host's again without a handoff. It takes the newest generation that
// the host which had it knows, or nil.
func (r *GuestRecord) Reclaim(id string, now time.Time, heard *Generation) {
	if r.Departure != nil && (r.Newest() != nil || heard != nil) {
		r.Own(r.next(id, now, heard))
		r.Fence = nil
	}
	r.Departure = nil
}

// Arrive is for a guest that a handoff has brought, whose ID the new generation takes. The parent is nil if the source
// has named none. It can be repeated.
func (r *GuestRecord) Arrive(handoff string, now time.Time, parent *Generation) {
	switch {
	case r.Generation != nil && r.Generation.ID == handoff:
		return
	case parent != nil:
		r.Own(childOf(handoff, now, *parent))
	case r.Newest() != nil:
		r.Own(r.next(handoff, now, nil))
	}
	r.Departure, r.Fence = nil, nil
}
