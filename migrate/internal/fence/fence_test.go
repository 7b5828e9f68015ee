package fence

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"handoff/internal/boot"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/link"
)

const uuid = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"

func TestMain(m *testing.M) { hosttest.RunWithoutLibvirt(m) }

var must = hosttest.Must

// A pair has the guest on a, and its replica on b, which answers claims unless it is silent.
type pair struct {
	t        *testing.T
	a, b     *local.Host
	boot     Boot
	isSilent atomic.Bool
}

func newPair(t *testing.T) *pair {
	p := &pair{t: t, a: hosttest.NewHost(t), b: hosttest.NewHost(t), boot: Boot(t.TempDir())}
	hosttest.AddPeer(p.b, "a", p.a, "")
	hosttest.AddPeer(p.a, "b", p.b, hosttest.Listen(t, p.b, p.serve))
	must(t, p.a.Guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Found(jobs.NewID(), time.Now()) }))
	order := control.JobOrder{ID: "job", Kind: control.ReplicaKind, UUID: uuid, Peer: "b", IsDetached: true}
	ended, end := context.WithCancel(t.Context())
	end()
	must(t, jobs.NewRunner(ended, p.a.History(), nil, p.a.Log).Start([]control.JobOrder{order}))
	return p
}

func (p *pair) serve(session *link.Session) {
	control := session.Lane(link.Control)
	request, err := protocol.Read[protocol.Request](control)
	if err != nil || p.isSilent.Load() {
		return
	}
	newer, err := New(p.b).Answer(session.Context(), "a", request.Claims)
	if err == nil && protocol.Write(control, protocol.Reply{Claims: newer}) == nil {
		<-session.Context().Done()
	}
}

func (p *pair) record(host *local.Host) ownership.GuestRecord {
	record, err := host.Guests().Load(uuid)
	must(p.t, err)
	return record
}

func (p *pair) promote() {
	parent := p.record(p.a).Generation
	must(p.t, p.b.Guests().Edit(uuid, func(record *ownership.GuestRecord) {
		record.Own(record.Promoted(jobs.NewID(), time.Now(), parent))
	}))
}

func (p *pair) admit() error { return p.boot.Admit(p.t.Context(), New(p.a).Speaker(), uuid, false) }

func (p *pair) passDeadline() {
	began := time.Since(boot.Time()) - askFor
	must(p.t, durable.WriteFile(p.boot.path("", "began"), []byte(began.String()), 0o600))
}

func TestAHostHearsOfAPromotionBeforeItsGuestStarts(t *testing.T) {
	p := newPair(t)
	p.promote()
	must(t, p.admit())
	if err := p.record(p.a).CheckFence(); err == nil || !strings.Contains(err.Error(), "is on b") {
		t.Errorf("the old host says %v", err)
	}
	if p.record(p.b).IsFenced() || p.boot.MustAsk(p.a.StateDir, p.record(p.a)) {
		t.Errorf("the new host has %+v, or the old one would ask again", p.record(p.b))
	}
}

func TestASilentPeerCostsAnEventOrHoldsTheGuest(t *testing.T) {
	for _, holds := range []bool{false, true} {
		p := newPair(t)
		p.isSilent.Store(true)
		p.a.Settings().HoldAtBoot = holds
		p.passDeadline()
		err := p.admit()
		if (err != nil) != holds || p.boot.has(held, uuid) != holds || p.boot.has(unconfirmed, uuid) == holds {
			t.Errorf("with hold_at_boot = %v: %v, held %v, unconfirmed %v", holds, err, p.boot.marked(held), p.boot.marked(unconfirmed))
		}
	}
}

func TestAnOutOfDateCopyIsNeitherReplicatedNorMoved(t *testing.T) {
	p := newPair(t)
	p.promote()
	old := p.record(p.a).Generation
	claim := protocol.Claim{UUID: uuid, Claim: ownership.Claim{Generation: *old}}
	for _, err := range []error{New(p.b).AdmitSource(t.Context(), "a", claim), New(p.b).CheckArrival(uuid, old)} {
		if err == nil || !strings.Contains(err.Error(), "replica resolve") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAMalformedClaimChangesNothing(t *testing.T) {
	p := newPair(t)
	later := p.record(p.a).Promoted(jobs.NewID(), time.Now(), nil)
	for name, spoil := range map[string]func(*protocol.Claim){
		"a path for a UUID":   func(c *protocol.Claim) { c.UUID = "../" + uuid },
		"no ID":               func(c *protocol.Claim) { c.ID = "" },
		"too many ancestors":  func(c *protocol.Claim) { c.Ancestors = slices.Repeat([]string{c.Root}, 1000) },
		"a name of two lines": func(c *protocol.Claim) { c.Holder.Name = "b\nc" },
	} {
		claim := protocol.Claim{UUID: uuid, Claim: ownership.Claim{Generation: later}}
		spoil(&claim)
		if _, err := New(p.a).Answer(t.Context(), "b", []protocol.Claim{claim}); err == nil || p.record(p.a).IsFenced() {
			t.Errorf("%s: %v, and the record is %+v", name, err, p.record(p.a))
		}
	}
}

func TestLeftDisksOutlastAPromotionFromAnOlderPoint(t *testing.T) {
	for _, isOlder := range []bool{false, true} {
		p := newPair(t)
		path, handoff := filepath.Join(t.TempDir(), "disk"), jobs.NewID()
		must(t, os.WriteFile(path, []byte("data"), 0o600))
		must(t, p.a.LeftDisks().Record(uuid, path))
		must(t, p.a.Guests().Edit(uuid, func(record *ownership.GuestRecord) {
			record.Departure = &ownership.Departure{Handoff: handoff}
		}))
		if !isOlder {
			parent := p.record(p.a).Generation
			must(t, p.b.Guests().Edit(uuid, func(record *ownership.GuestRecord) { record.Arrive(handoff, time.Now(), parent) }))
		}
		p.promote()
		must(t, New(p.a).Ask(t.Context(), "b"))
		_, _ = New(p.a).Enforce(t.Context(), uuid) // There is no libvirt to ask afterwards.
		if isReplaceable := p.a.LeftDisks().LeftBy(uuid, path); isReplaceable == isOlder {
			t.Errorf("with a point that is older (%v), the disk may be replaced: %v", isOlder, isReplaceable)
		}
	}
}
