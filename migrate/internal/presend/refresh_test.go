package presend

import (
	"os"
	"reflect"
	"testing"
	"time"

	"handoff/internal/durable"
	"handoff/migrate/internal/local"
)

func TestAllIsReadAgainWhenARefreshWouldNotDo(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.mustWarm()
	for why, edit := range map[string]func(*warmState){
		"a day has passed":            func(state *warmState) { state.WholeRead = time.Now().Add(-25 * time.Hour) },
		"refreshes have added much":   func(state *warmState) { state.AddedBytes = mib / 2 },
		"the guest has been rebooted": func(state *warmState) { state.QEMU.PID++ },
		"the cache is another":        func(state *warmState) { state.Lineage = "another" },
		"the disk is new":             func(state *warmState) { state.Paths = nil },
	} {
		if read := p.mustWarm().Input; read != 0 {
			t.Fatalf("before %s, %d bytes were read", why, read)
		}
		state, err := durable.Load[warmState](p.statePath(uuid))
		must(t, err)
		edit(&state)
		must(t, durable.Save(p.statePath(uuid), state))
		receipt := p.mustWarm()
		expectAbout(t, "read when "+why, receipt.Input, mib)
		expectAbout(t, "sent when "+why, receipt.Sent, 0)
	}
}

func TestStateThatIsTooOldToUseIsRemoved(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, 4096))
	old, recent := p.statePath("old"), p.statePath("recent")
	must(t, durable.Save(old, warmState{}))
	must(t, durable.Save(recent, warmState{}))
	must(t, os.Chtimes(old, time.Time{}, time.Now().Add(-25*time.Hour)))
	p.mustWarm()
	_, oldErr := os.Stat(old)
	_, recentErr := os.Stat(recent)
	if !os.IsNotExist(oldErr) || recentErr != nil {
		t.Errorf("the old one: %v; the recent one: %v", oldErr, recentErr)
	}
}

func TestStateThatRelease020StoredIsRead(t *testing.T) {
	options := local.Options{StateDir: "../../../internal/lab/stored/testdata/0.2.0/var/lib/handoff"}
	sender := Sender{Host: &local.Host{Options: options}, Peer: "edge"}
	got, err := durable.Load[warmState](sender.statePath("00000000-0000-4000-8000-000000000002"))
	must(t, err)
	wholeRead := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	want := warmState{
		Lineage: "lineage", QEMU: got.QEMU, Paths: []string{"/tmp/handoff-fixtures/var/lib/libvirt/images/running.img"},
		Read: wholeRead.Add(time.Hour), WholeRead: wholeRead, WholeBytes: 31, AddedBytes: 32,
	}
	if !reflect.DeepEqual(got, want) || got.QEMU.PID != 4242 {
		t.Errorf("got %+v", got)
	}
}
