package store

import (
	"slices"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/peers"
)

// List describes the replicas that it can read, and returns the errors of the others.
func (s *Service) List() (all []control.Replica, err error) {
	stored, err := s.records.all()
	for _, r := range stored {
		if r.isKept || !s.isUnderGuest(r.UUID) {
			all = append(all, s.describe(&r))
		}
	}
	return all, err
}

func (s *Service) describe(r *record) control.Replica {
	described := control.Replica{
		Domain: r.Name, UUID: r.UUID, Direction: control.Incoming,
		Peer: r.Owner.NameIn(s.host.Settings().Config), EverySeconds: r.EverySeconds,
		Keep: r.Keep.String(), Directory: r.Directory, Problem: r.Problem, Checked: r.Check.Ended,
	}
	if r.Test != nil {
		described.Test = &r.Test.ReplicaTest
	}
	for _, p := range slices.DeleteFunc(r.Points, func(p point) bool { return p.IsDropped }) {
		listed := control.RecoveryPoint{
			Time: p.Time, IsQuiesced: p.IsQuiesced, IsSuspect: p.IsSuspect,
			Disks: map[string]string{}, Files: map[string]string{},
		}
		if p.IsSuspect {
			described.Problem = strings.TrimPrefix(r.Problem+"\n"+suspicionOf(p), "\n")
		}
		for _, l := range p.Layers {
			listed.Disks[l.Target] = r.path(p.layerName(l.Target))
			if key := r.keyOf(l.Target); key != "" {
				listed.Encrypted = append(listed.Encrypted, l.Target)
				listed.PassphraseFile = string(key)
			}
		}
		for name := range p.Files {
			listed.Files[name] = r.path(p.fileName(name))
		}
		described.Points = append(described.Points, listed)
		described.Newest = p.Confirmed
	}
	described.State = described.StateByAge()
	if r.IsStopped {
		described.State = control.ReplicaStopped
	}
	if r.MovedTo != "" {
		described.Problem = "the guest has moved to " + r.MovedTo + "; `handoff replica add` there takes the replica up"
	}
	if r.isKept {
		described.ID, described.State = r.ID, control.ReplicaKept
	}
	if r.Partial != nil {
		described.State, described.Points, described.Newest = control.ReplicaPartial, nil, time.Time{}
		described.Problem = "a failed move has left this for the next, until " + s.expiryOf(r).Local().Format(time.DateTime)
	}
	return described
}

// suspicionOf takes the latest point that is suspect.
func suspicionOf(p point) string {
	cause := "another program has written to the replica's files"
	if p.Damage != "" {
		cause = "the weekly check has found damage (" + p.Damage + ")"
	}
	return cause + ", so its points up to " + p.Time.Local().Format(time.DateTime) + " may be wrong"
}

// DomainsOf names the guests of a peer whose replicas here still get rounds.
func DomainsOf(stateDir string, peer peers.Peer) (names []string) {
	stored, _ := records(stateDir).all() // The status lists the records that cannot be read.
	for _, r := range stored {
		if !r.IsStopped && r.Partial == nil && r.Owner.Is(peer) {
			names = append(names, r.Name)
		}
	}
	return names
}
