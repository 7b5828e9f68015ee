package presend

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

func addBase(t *testing.T, host *local.Host, name string, content []byte) storage.Base {
	t.Helper()
	path := filepath.Join(t.TempDir(), name+".img")
	must(t, os.WriteFile(path, content, 0o600))
	source := storage.BaseSource{Disk: storage.Layer{Path: path, Format: storage.Raw}}
	base, err := host.Catalog.AddBase(t.Context(), name, source)
	must(t, err)
	return base
}

func baseNamed(t *testing.T, host *local.Host, name string) storage.Base {
	t.Helper()
	bases, err := host.Catalog.Bases()
	must(t, err)
	i := slices.IndexFunc(bases, func(base storage.Base) bool { return base.Name == name })
	if i < 0 {
		t.Fatalf("there is no base %s", name)
	}
	return bases[i]
}

func TestPushSendsWhatThePeerLacks(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.setQuota(0) // A base is no cache.
	addBase(t, p.peer, "older", noise(1, 2*mib))
	content := slices.Concat(noise(1, 2*mib), make([]byte, mib), noise(2, mib), []byte("a tail"))
	base := addBase(t, p.Host, "newer", content)
	for _, wantSent := range []int64{mib, 0} {
		receipt, err := p.Push(t.Context(), base)
		must(t, err)
		expectAbout(t, "sent", receipt.Sent, wantSent)
	}
	arrived, err := os.ReadFile(baseNamed(t, p.peer, "newer").Disk.Path)
	if err != nil || !bytes.HasPrefix(arrived, content) {
		t.Errorf("the peer has other content: %v", err)
	}
}

func TestPushTakesOverFromOneThatWasKilled(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	base := addBase(t, p.Host, "base", noise(1, mib))
	// To the peer, the session of a command that has died is one that says nothing.
	parts := []storage.Part{{ID: base.Disk.ID, Size: mib, Allocated: mib}}
	silent, err := p.open(t.Context(), protocol.PresendRequest{Name: base.Name, Parts: parts})
	must(t, err)
	defer silent.client.Close()
	// The daemon ends a session whose receiver has failed, and this test's peer only reports that.
	context.AfterFunc(silent.client.Context(), silent.client.Close)

	_, err = p.Push(t.Context(), base)
	must(t, err)
	baseNamed(t, p.peer, "base")
}

func TestPushLeavesAnotherBaseOfThatNameAlone(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	theirs := addBase(t, p.peer, "base", noise(1, mib))
	_, err := p.Push(t.Context(), addBase(t, p.Host, "base", noise(2, mib)))
	if err == nil || baseNamed(t, p.peer, "base").Disk.ID != theirs.Disk.ID {
		t.Errorf("it was replaced: %v", err)
	}
}

func TestPushOfABaseThatHasChangedFails(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	base := addBase(t, p.Host, "base", noise(1, mib))
	must(t, os.WriteFile(base.Disk.Path, noise(2, mib), 0o600))
	_, err := p.Push(t.Context(), base)
	if bases, _ := p.peer.Catalog.Bases(); err == nil || len(bases) > 0 {
		t.Errorf("the peer has %+v: %v", bases, err)
	}
}
