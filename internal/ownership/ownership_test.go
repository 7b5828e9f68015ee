package ownership

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
)

const (
	web = "00112233-4455-6677-8899-aabbccddeeff"
	db  = "10112233-4455-6677-8899-aabbccddeeff"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOneHolderForEachGuest(t *testing.T) {
	s := Store(t.TempDir())
	lock, err := s.Lock(t.Context(), web, 0)
	must(t, err)
	if _, err := s.Lock(t.Context(), web, 0); !errors.Is(err, ErrLocked) || !s.IsLocked(web) || s.IsLocked(db) {
		t.Errorf("a second holder got %v; locked: %t and %t", err, s.IsLocked(web), s.IsLocked(db))
	}
	must(t, s.Edit(web, func(r *GuestRecord) { r.PollsBalloon = true })) // The record needs no lock.
	time.AfterFunc(10*time.Millisecond, lock.Release)
	next, err := s.Lock(t.Context(), web, time.Minute)
	must(t, err)
	next.Release()
	if s.IsLocked(web) {
		t.Error("it is still locked")
	}
}

func TestNoEditIsLostAndNothingIsLeft(t *testing.T) {
	s := Store(t.TempDir())
	const count = 10
	each := func(edit func(id string) error) {
		var editors sync.WaitGroup
		for i := range count {
			editors.Go(func() {
				_, loadErr := s.Load(web)
				if err := errors.Join(loadErr, edit(fmt.Sprint(i))); err != nil {
					t.Error(err)
				}
			})
		}
		editors.Wait()
	}
	each(func(id string) error { return s.AddHandoff(web, "web", id, 4096) })
	if record, err := s.Load(web); err != nil || len(record.Handoffs) != count {
		t.Fatalf("got %+v, %v", record, err)
	}
	each(func(id string) error { return s.RemoveHandoff(web, id) })
	if left, _ := os.ReadDir(s.dir()); len(left) != 1 || left[0].Name() != "lock" {
		t.Errorf("it left %v", left)
	}
}

func TestDamagedRecordRefusesUntilItIsRemoved(t *testing.T) {
	for _, content := range []string{
		"", `{"version": 1, "rec`, `{"version": 1, "record": {}}`, `{"version": 2, "record": {}}`,
	} {
		s := Store(t.TempDir())
		must(t, s.AddHandoff(web, "web", "1", 4096))
		must(t, s.AddHandoff(db, "db", "2", 4096))
		path := s.file(web).Path
		must(t, os.WriteFile(path, []byte(content), 0o600))
		if err := s.Edit(web, func(*GuestRecord) {}); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: got %v", content, err)
		}
		if records, unreadable := s.List(); len(records) != 1 || len(unreadable) != 1 {
			t.Errorf("%q: listed %v and %v", content, records, unreadable)
		}
		must(t, s.Remove(web))
		_, err := s.Load(web)
		must(t, err)
	}
}

func TestBalloonIsPutBackOnlyOnceItsPollerHasGone(t *testing.T) {
	s := Store(t.TempDir())
	calls := 0
	expectCalls := func(want int) {
		t.Helper()
		must(t, s.PutBackBalloon(web, func() error {
			calls++
			return nil
		}))
		if calls != want {
			t.Fatalf("it was turned off %d times, want %d", calls, want)
		}
	}
	done, err := s.NoteBalloonPolled(web)
	must(t, err)
	expectCalls(0)
	done(false)
	expectCalls(1)
	expectCalls(1)
}

func TestPeerIsKnownByItsKey(t *testing.T) {
	ours, other := link.Fingerprint{1}, link.Fingerprint{2}
	for want, known := range map[string][]peers.Peer{
		"edge true":  {{Name: "alias", Fingerprint: ours}, {Name: "edge", Fingerprint: ours}},
		"new true":   {{Name: "edge", Fingerprint: other}, {Name: "new", Fingerprint: ours}},
		"edge false": {{Name: "edge", Fingerprint: other}},
	} {
		name, isPeer := Peer{Name: "edge", Key: ours}.Find(&config.Config{Set: peers.Set{Peers: known}})
		if got := fmt.Sprint(name, " ", isPeer); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
