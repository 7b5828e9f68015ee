package fence

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"handoff/internal/boot"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// askFor is how long all guests of one boot wait for their peers.
const askFor = 30 * time.Second

// The kinds of mark that a Boot has.
const (
	// answered is by a peer's name, and the others by a guest's UUID.
	answered    = "answered"
	held        = "held"
	unconfirmed = "unconfirmed"
)

// A Boot is a run directory, which has what this host has asked and heard since it booted. The hook and the daemon share it.
type Boot string

func (b Boot) path(kind, name string) string {
	return filepath.Join(string(b), "boot", kind, url.PathEscape(name))
}

func (b Boot) has(kind, name string) bool {
	_, err := os.Stat(b.path(kind, name))
	return err == nil
}

func (b Boot) mark(kind, name string) error { return durable.WriteFile(b.path(kind, name), nil, 0o600) }

func (b Boot) marked(kind string) (uuids []string) {
	entries, _ := os.ReadDir(b.path(kind, "")) // It is made with its first mark.
	for _, entry := range entries {
		if domxml.IsUUID(entry.Name()) {
			uuids = append(uuids, entry.Name())
		}
	}
	return uuids
}

// NoteAnswer is for a peer that has heard all of this host's claims.
func (b Boot) NoteAnswer(peer string) {
	if !b.has(answered, peer) {
		_ = b.mark(answered, peer) // At worst its guests wait until the deadline.
	}
}

// TimeLeft starts the boot's one deadline, unless that has been done. It goes by the uptime, since the clock may be set
// just now.
func (b Boot) TimeLeft() time.Duration {
	path, uptime := b.path("", "began"), time.Since(boot.Time())
	content, _ := os.ReadFile(path) // The first to ask finds none.
	began, err := time.ParseDuration(string(content))
	if err != nil {
		began = uptime
		_ = durable.WriteFile(path, []byte(began.String()), 0o600) // At worst each guest has a deadline of its own.
	}
	return max(0, began+askFor-uptime)
}

// replicaHostOf returns the host that could have promoted a guest, or nil.
func replicaHostOf(stateDir, uuid string) *ownership.Peer {
	open, _ := jobs.Store(stateDir).Open() // The status lists the records that cannot be read.
	for _, job := range open {
		// The host that a promotion has replaced has nothing to promote before its first round.
		hasNoPoint := job.Turn != nil && job.Turn.Handoff == "" && job.Successes == 0
		if job.Kind == control.ReplicaKind && job.UUID == uuid && !hasNoPoint {
			return new(ownership.PeerOf(job.JobOrder))
		}
	}
	return nil
}

// MustAsk reports whether a guest's start may have to wait for a peer. It needs no settings.
func (b Boot) MustAsk(stateDir string, record ownership.GuestRecord) bool {
	if record.Generation == nil {
		return false
	}
	host := replicaHostOf(stateDir, record.UUID)
	return host != nil && !b.has(answered, host.Name)
}

// awaited returns the name of the peer that a guest has yet to hear from, or "".
func (b Boot) awaited(s Speaker, uuid string) string {
	record, _ := s.guests().Load(uuid) // One that cannot be read keeps its guest from starting.
	if !b.MustAsk(s.StateDir, record) || record.IsFenced() || record.Departure != nil {
		return ""
	}
	peer, isPeer := replicaHostOf(s.StateDir, uuid).Find(s.Settings)
	if !isPeer || b.has(answered, peer) {
		return ""
	}
	return peer
}

// Admit returns once a guest's replica's host has answered, or need not. The caller then looks for a fence. With
// hasDaemon it leaves the asking to that.
func (b Boot) Admit(ctx context.Context, s Speaker, uuid string, hasDaemon bool) error {
	const pause = 100 * time.Millisecond
	peer := b.awaited(s, uuid)
	if peer == "" {
		return nil
	}
	left := b.TimeLeft()
	// libvirt starts its guests one by one, so those without a replica would wait too.
	if record, _ := s.guests().Load(uuid); left > 0 && hasDaemon && domxml.HasAutostart(record.Name) {
		return b.hold(uuid, peer, s.Settings.HoldAtBoot)
	}
	ctx, cancel := context.WithTimeout(ctx, left)
	defer cancel()
	for ; ctx.Err() == nil && b.awaited(s, uuid) != ""; syncx.Sleep(ctx, pause) {
		if !hasDaemon && s.exchangeInTime(ctx, peer) == nil {
			b.NoteAnswer(peer)
		}
	}
	switch {
	case b.awaited(s, uuid) == "":
		return nil
	case s.Settings.HoldAtBoot:
		return b.hold(uuid, peer, true)
	}
	_ = b.mark(unconfirmed, uuid) // An event is not worth the guest's start.
	return nil
}

func (b Boot) hold(uuid, peer string, hasNoDeadline bool) error {
	if err := b.mark(held, uuid); err != nil {
		return err
	}
	until := fmt.Sprintf("or in %s at the latest", b.TimeLeft().Round(time.Second))
	if hasNoDeadline {
		until = "or once hold_at_boot is turned off"
	}
	return fmt.Errorf("this guest may have been promoted on %s, which has not answered since this host booted; "+
		"Handoff's daemon starts it as soon as that host says no, %s", peer, until)
}

func (w *watch) startHeld(ctx context.Context) {
	for _, uuid := range w.boot.marked(held) {
		mustWait := w.host.Settings().HoldAtBoot || w.boot.TimeLeft() > 0
		if mustWait && w.boot.awaited(w.Speaker(), uuid) != "" || !w.host.HasLibvirt() {
			continue
		}
		err := virt.WithDomain(ctx, uuid, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
			if err := durable.Remove(w.boot.path(held, uuid)); err != nil {
				return err
			}
			if record, _ := w.host.Guests().Load(uuid); domain == nil || state != virt.Off || record.IsFenced() {
				return nil
			}
			return domain.Start()
		})
		if err != nil && ctx.Err() == nil {
			w.host.Log.WithField("domain", uuid).WithError(err).Error("could not start a guest that was held at boot")
		}
	}
}

func (w *watch) announceUnconfirmed(ctx context.Context) {
	for _, uuid := range w.boot.marked(unconfirmed) {
		if job := w.host.ReplicaOf(uuid); job != nil {
			w.host.Tell(ctx, control.Event{
				Event: control.Unconfirmed, Side: "source", Domain: job.Name, UUID: uuid, Peer: job.Peer, Started: time.Now(),
			})
		}
		_ = durable.Remove(w.boot.path(unconfirmed, uuid)) // If this fails, the scripts run once more.
	}
}
