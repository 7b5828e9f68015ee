package round

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/retention"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// promote gives the newest point's first disk an image and an overlay, as a promotion does, and keeps the replica.
func (p *pair) promote() (id string, disk store.LinkedDisk, overlay string) {
	p.t.Helper()
	point, err := p.store.SettlePoint(p.t.Context(), uuid, time.Now().Add(time.Hour))
	must(p.t, err)
	dir, target := p.t.TempDir(), p.disks[0].target
	disk, err = point.LinkDisk(target, dir)
	must(p.t, err)
	overlay = filepath.Join(dir, "overlay")
	must(p.t, disk.CreateOverlay(overlay))
	for range 2 { // A daemon that is killed meanwhile does it again.
		must(p.t, p.store.Keep(p.t.Context(), uuid))
		must(p.t, p.store.NoteShared(p.t.Context(), point.Replica, []string{target}))
	}
	return point.Replica, disk, overlay
}

func newPairToPromote(t *testing.T) (p *pair, states []map[string][]byte) {
	p = newPair(t, 2, noise(1, 4*mib))
	p.definition = fmt.Sprintf(`<domain><uuid>%s</uuid><devices><disk type='file'><source file='/g'/><target dev='%s'/></disk>
		</devices></domain>`, uuid, p.disks[0].target)
	for seed := range byte(2) {
		p.disks[0].write(mib, noise(2+seed, 100_000))
		p.round()
		states = append(states, p.atInstant)
	}
	return p, states
}

func TestAPromotedGuestWritesToNoPoint(t *testing.T) {
	p, states := newPairToPromote(t)
	id, disk, overlay := p.promote()
	if _, err := p.store.StartTest(t.Context(), id, time.Now()); err == nil || !p.store.IsShared(id) {
		t.Fatalf("the base is the guest's image, and a test of it ends with %v", err)
	}
	p.store.CopySharedBases(t.Context(), func(string) bool { return false })
	if p.store.IsShared(id) {
		t.Fatal("the replica has no base of its own")
	}
	must(t, storage.MergeDown(t.Context(), overlay, disk.Base, disk.Size))
	p.expect(control.RecoveryPoint{Disks: map[string]string{p.disks[0].target: disk.Base.Path}}, states[1])
	must(t, p.store.Check(t.Context(), time.Minute))
	for i, point := range p.points() {
		p.expect(point, states[i])
		if point.IsSuspect {
			t.Errorf("point %d is suspect", i)
		}
	}
}

func TestAKeptReplicaGetsNoRoundAndStandsInNoOthersWay(t *testing.T) {
	p, states := newPairToPromote(t)
	id, _, _ := p.promote()
	if _, problem := p.tryRound(false); !strings.Contains(problem, "no replica") {
		t.Errorf("a round says %q", problem)
	}
	if err := p.store.SetKeep(t.Context(), id, retention.Policy{Last: 1}); err == nil {
		t.Error("its points can be dropped")
	}
	must(t, p.add("a", retention.Policy{Last: 1}))
	must(t, p.store.Discard(t.Context(), uuid))
	p.expect(p.points()[0], states[0])
	must(t, p.store.Discard(t.Context(), id))
	if left, _ := filepath.Glob(filepath.Join(p.peer.Settings().DiskDirectories[0], "*", "*")); len(left) > 0 {
		t.Errorf("there is left %v", left)
	}
}
