package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/locate"
	"handoff/migrate/internal/replica/store"
	"handoff/migrate/internal/snapshots"
)

// The functions of this file need only the state directory, and so work while the daemon is down.

// CheckStart fails if the records say that starting a domain here could run it twice, or on half a disk,
// or if they cannot be read.
func CheckStart(stateDir, domain string) error { return journal.Journal(stateDir).CheckStart(domain) }

// IsInDoubt reports whether a domain may start only if AdmitStart says so.
func IsInDoubt(stateDir, uuid string) bool {
	record, _ := ownership.Store(stateDir).Load(uuid) // If this fails, CheckStart does too.
	if CheckStart(stateDir, uuid) != nil || record.Departure != nil || record.IsFenced() {
		return true
	}
	return fence.Boot(config.RunDir).MustAsk(stateDir, record)
}

// AdmitStart is CheckStart for a domain that is starting. If the guest has left this host, it asks the host that it went
// to. After a boot it asks the host that has its replica. It never calls this host's libvirt.
func AdmitStart(ctx context.Context, stateDir string, settings *config.Config, uuid string) error {
	return admitStart(ctx, stateDir, settings, uuid, false)
}

// AdmitStart is the function of that name, for the daemon.
func (h *Host) AdmitStart(ctx context.Context, uuid string) error {
	defer h.local.NewClaims.Raise()
	return admitStart(ctx, h.StateDir, h.local.Settings().Config, uuid, true)
}

func admitStart(ctx context.Context, stateDir string, settings *config.Config, uuid string, hasDaemon bool) error {
	if err := CheckStart(stateDir, uuid); err != nil {
		return err
	}
	speaker := fence.Speaker{StateDir: stateDir, Settings: settings}
	if err := fence.Boot(config.RunDir).Admit(ctx, speaker, uuid, hasDaemon); err != nil {
		return err
	}
	return locate.Finder{StateDir: stateDir, Settings: settings}.AdmitStart(ctx, uuid)
}

// DependentsOf describes each handoff that cannot settle without a peer.
func DependentsOf(stateDir string, peer peers.Peer) (dependents []string) {
	for _, handoff := range journal.Journal(stateDir).Load().Handoffs() {
		if handoff.Other().Is(peer) {
			dependents = append(dependents,
				fmt.Sprintf("handoff %s of domain %q is not settled", handoff.ID, handoff.Domain))
		}
	}
	open, _ := jobs.Store(stateDir).Open() // The status lists the records that cannot be read.
	for _, job := range open {
		if job.Kind == control.ReplicaKind && ownership.PeerOf(job.JobOrder).Is(peer) {
			dependents = append(dependents, fmt.Sprintf("the replica of domain %q, which is kept there", job.Name))
		}
	}
	for _, name := range store.DomainsOf(stateDir, peer) {
		dependents = append(dependents, fmt.Sprintf("the replica of its domain %q, which is kept here", name))
	}
	return dependents
}

// Problems lists the records that cannot be read, and what a move has changed and cannot put back yet.
func (h *Host) Problems() (problems []string) {
	for _, damaged := range h.local.Journal().Load().Damaged {
		problems = append(problems, damaged.Err().Error())
	}
	_, unreadable := h.local.Guests().List()
	_, lostJobs := h.local.History().Open()
	if _, err := h.replicasHere(); err != nil {
		unreadable = append(unreadable, err)
	}
	for _, err := range slices.Concat(unreadable, lostJobs) {
		problems = append(problems, err.Error())
	}
	for _, problem := range slices.Concat(h.moves.Problems(), h.promotions.Problems()) {
		if !slices.Contains(problems, problem) {
			problems = append(problems, problem)
		}
	}
	return problems
}

// Forget is the function of that name, but first settles a guest's handoffs without their other hosts.
func (h *Host) Forget(key string) error {
	defer h.local.Settled.Raise()
	isFound := false
	for _, handoff := range h.unsettled() {
		if !handoff.IsNamed(key) {
			continue
		}
		isFound = true
		if err := handoff.GiveUpOnPeer(); err != nil {
			return err
		}
	}
	if isFound {
		return nil // Forgetting where the guest went takes a second `handoff forget`.
	}
	return Forget(h.local.Lifetime, h.StateDir, key)
}

// Forget removes what keeps a guest from this host for the sake of another: the note of where it went, and any
// record that cannot be read. The key is the guest's name or UUID, or a handoff's ID.
func Forget(ctx context.Context, stateDir, key string) error {
	records := journal.Journal(stateDir).Load()
	if slices.ContainsFunc(records.Handoffs(), func(h journal.Handoff) bool { return h.IsNamed(key) }) {
		return errors.New("a handoff of it is not settled, which takes the daemon; start that first")
	}
	uuid, err := uuidOf(ownership.Store(stateDir), key)
	if err != nil {
		return err
	}
	isFound := false
	for _, damaged := range records.Damaged {
		if damaged.ID != "" && (damaged.ID == key || uuid != "" && damaged.UUID == uuid) {
			isFound = true
			if err := journal.Journal(stateDir).RemoveDamaged(damaged); err != nil {
				return err
			}
		}
	}
	if uuid != "" {
		wasKnown, err := forgetGuest(ctx, stateDir, uuid)
		if err != nil {
			return err
		}
		isFound = isFound || wasKnown
	}
	if !isFound {
		return fmt.Errorf("this host has nothing to forget of %q", key)
	}
	return nil
}

// uuidOf returns "" for a key that names no guest.
func uuidOf(guests ownership.Store, key string) (string, error) {
	records, _ := guests.List() // One that cannot be read is named by its UUID.
	var namesakes []string
	for _, record := range records {
		if record.UUID == key {
			return key, nil
		} else if record.Name == key && !hasOnlyGenerations(record) {
			namesakes = append(namesakes, record.UUID)
		}
	}
	switch {
	case len(namesakes) > 1:
		return "", fmt.Errorf("several guests have had the name %q; give one of these UUIDs: %v", key, namesakes)
	case len(namesakes) == 1:
		return namesakes[0], nil
	case domxml.IsUUID(key):
		return key, nil
	}
	return "", nil
}

// hasOnlyGenerations is also true of a guest that has long been deleted.
func hasOnlyGenerations(record ownership.GuestRecord) bool {
	record.Generation, record.Latest = nil, nil
	return record.IsEmpty() && record.Fence == nil
}

func forgetGuest(ctx context.Context, stateDir, uuid string) (wasKnown bool, err error) {
	guests, saved := ownership.Store(stateDir), snapshots.Store(stateDir)
	lock, err := guests.Lock(ctx, uuid, ownership.LockTimeout)
	if err != nil {
		return false, err
	}
	defer lock.Release()
	// Saved snapshot metadata is removed only if it cannot be read.
	if _, err := saved.Of(uuid); err != nil {
		return true, saved.Drop(uuid)
	}
	record, err := guests.Load(uuid)
	if err != nil {
		return true, guests.Remove(uuid)
	}
	if record.Departure == nil {
		return false, record.CheckFence()
	}
	return true, guests.Reclaim(uuid, nil)
}
