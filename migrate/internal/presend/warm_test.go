package presend

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// slack is for lookups, tables and the cache's own records.
const slack = mib / 4

func expectAbout(t *testing.T, what string, got, want int64) {
	t.Helper()
	if got < want-slack || got > want+slack {
		t.Errorf("%s: %d bytes, want about %d", what, got, want)
	}
}

func expectFailure(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got %v, want a failure that says %q", err, word)
		}
	}
}

func TestRefreshSendsOnlyWhatIsNew(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	changing := p.addDisk(noise(2, 4*mib))
	expectAbout(t, "sent at first", p.mustWarm().Sent, 5*mib)
	expectAbout(t, "kept", p.cached(), 5*mib)
	if again := p.mustWarm(); again.Input != 0 {
		t.Errorf("files that have not changed were read: %+v", again)
	}

	must(t, os.WriteFile(changing, slices.Concat(noise(2, 3*mib), noise(3, mib)), 0o600))
	refresh := p.mustWarm()
	expectAbout(t, "read for a refresh", refresh.Input, 4*mib)
	expectAbout(t, "sent for it", refresh.Sent, mib)

	must(t, p.peer.Caches.Drop(uuid))
	expectAbout(t, "sent after the cache was lost", p.mustWarm().Sent, 5*mib)
}

func TestWarmSendsNoMoreThanThePeerKeeps(t *testing.T) {
	t.Parallel()
	for way, limit := range map[string]func(*pair){
		"raise cache_quota": func(p *pair) { p.setQuota(4 * mib) },
		"free some space":   func(p *pair) { p.free.Store(16 * mib) },
	} {
		t.Run(way, func(t *testing.T) {
			p := newPair(t)
			limit(p)
			// It is larger than the writes that may wait for their lookups, so the reading ends early.
			disk := p.addDisk(noise(1, 48*mib))
			for _, wantSent := range []int64{4 * mib, 0} {
				receipt, err := p.tryWarm()
				expectFailure(t, err, "is not warm on b", "has kept 4.", "up to 46 MB more", way)
				expectAbout(t, "sent", receipt.Sent, wantSent)
				must(t, p.peer.Caches.Sweep(p.peer.Settings().CacheQuota.Bytes, time.Hour))
				expectAbout(t, "kept", p.cached(), 4*mib)
			}
			p.setQuota(64 * mib)
			p.free.Store(0)
			must(t, os.Truncate(disk, 6*mib))
			expectAbout(t, "sent once there is room", p.mustWarm().Sent, 2*mib)
		})
	}
}

func TestWarmSendsNothingToAPeerWithoutRoom(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(0)
	p.addDisk(noise(1, 4*mib))
	receipt, err := p.tryWarm()
	expectFailure(t, err, "has kept 0 B", "cache_quota")
	if receipt.Sent > reduce.BlockSize {
		t.Errorf("it sent %d bytes", receipt.Sent)
	}
}

func TestOnlyNewBlocksNeedRoom(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(2 * mib)
	base := noise(1, 4*mib)
	addBase(t, p.peer, "base", base)
	p.addDisk(slices.Concat(base, make([]byte, 4*mib), slices.Repeat(noise(2, mib), 4)))
	expectAbout(t, "sent", p.mustWarm().Sent, mib)
}

func TestWhatIsOutOfDateGivesWayInAFullCache(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(9 * mib / 2)
	changing := p.addDisk(noise(1, 2*mib))
	p.addDisk(noise(2, 2*mib))
	p.mustWarm()
	must(t, os.WriteFile(changing, noise(3, 2*mib), 0o600))
	expectAbout(t, "sent", p.mustWarm().Sent, 2*mib)
	expectAbout(t, "kept", p.cached(), 4*mib)
}

func TestWarmEndsWhenAnotherGuestTakesItsRoom(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(9 * mib / 2)
	p.addDisk(noise(1, 4*mib))
	p.onOpen.Store(new(func() {
		other := p.peer.OpenGuestCache(local.CacheOwner{UUID: "other"}, 1<<40)
		defer other.Close()
		for block := range slices.Chunk(noise(2, 4*mib), reduce.BlockSize) {
			other.Keep(reduce.Sum(block), block)
		}
	}))
	_, err := p.tryWarm()
	expectFailure(t, err, "has run out", "cache_quota")
}

func TestWarmFailsIfTheCacheIsDroppedMeanwhile(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.onOpen.Store(new(func() { _ = p.peer.Caches.Drop(uuid) }))
	_, err := p.tryWarm()
	expectFailure(t, err, "has been dropped")
}

func TestPeerThatTellsOfNoRoomIsNotCalledWarm(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.isOld.Store(true)
	p.setQuota(mib)
	p.addDisk(noise(1, 2*mib))
	_, err := p.tryWarm()
	expectFailure(t, err, "is not warm on b", "cache_quota")
	p.setQuota(4 * mib)
	expectAbout(t, "sent once there is room", p.mustWarm().Sent, mib)
}

func TestWarmNamesWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.addDisk(noise(2, mib))
	p.disks[1].Encrypted = true
	must(t, os.Remove(p.addDisk(nil)))
	receipt := p.mustWarm()
	expectAbout(t, "sent", receipt.Sent, mib)
	expectFailure(t, errors.New(receipt.Warning),
		"disk vdb is left out: it is encrypted", "disk vdc is left out", memoryNotFound)
}

func TestGuestOfWhichAllIsLeftOutIsNotWarm(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.disks[0].Encrypted = true
	_, err := p.tryWarm()
	expectFailure(t, err, "is not warm on b", "disk vda is left out", memoryNotFound)
}

func TestKeptKeyOpensNothingOfAGuestWithAnEncryptedDisk(t *testing.T) {
	t.Parallel()
	for _, isEncrypted := range []bool{false, true} {
		p := newPair(t)
		must(t, p.peer.Caches.KeepKey(true))
		p.addDisk(noise(1, mib))
		p.addDisk(nil)
		p.disks[1].Encrypted = isEncrypted
		p.mustWarm()
		afterReboot := storage.NewCaches(p.peer.StateDir, t.TempDir()).Open(uuid, "g", 1<<30, 1<<30)
		if held := afterReboot.Room().Held; (held == 0) != isEncrypted {
			t.Errorf("with an encrypted disk (%t), the key on disk opens %d bytes", isEncrypted, held)
		}
		afterReboot.Close()
	}
}

func TestWarmFailsIfTheGuestStopsMeanwhile(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.qemu.Birth = "of a process that has ended"
	if _, err := p.tryWarm(); !errors.Is(err, ErrNotRunning) {
		t.Errorf("got %v", err)
	}
}

func TestDiskThatThePeerSharesIsNotSent(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.sharesDisks.Store(true)
	p.peer.Settings().DiskDirectories = []string{filepath.Dir(p.addDisk(noise(1, 2*mib)))}
	copy(p.addMemory(mib), noise(2, mib))
	expectAbout(t, "read", p.mustWarm().Input, mib)
}

func TestWarmThatIsInterruptedSaysWhyAndIsNotRemembered(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	interrupted := errors.New("interrupted")
	ctx, cancel := context.WithCancelCause(t.Context())
	p.Bandwidth = 1 << 10 // At this rate it cannot end by itself.
	p.Progress = func(control.Moment) { cancel(interrupted) }
	if _, err := p.warmFound(ctx, p.findGuest); !errors.Is(err, interrupted) {
		t.Errorf("got %v", err)
	}
	p.awaitPeer()
	p.Bandwidth = 0
	expectAbout(t, "read by the next", p.mustWarm().Input, mib)
	expectAbout(t, "kept", p.cached(), mib)
}

func TestWarmEndsWhenAHandoffTakesOverTheCache(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, mib))
	p.onOpen.Store(new(func() { p.peer.OpenGuestCache(local.CacheOwner{UUID: uuid}, 1<<40).Close() }))
	p.Bandwidth = 1 << 10 // At this rate it cannot end by itself.
	_, err := p.tryWarm()
	expectFailure(t, err, "has taken over this guest's cache")
}

func TestWarmForAHostThatIsNoPeerFails(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.addDisk(noise(1, 4096))
	p.Peer = "c"
	if _, err := p.tryWarm(); !errors.Is(err, protocol.ErrNoSuchPeer) {
		t.Errorf("got %v", err)
	}
}
