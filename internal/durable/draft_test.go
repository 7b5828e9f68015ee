package durable

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"handoff/internal/owned"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyAbandonedDraftsAreRemoved(t *testing.T) {
	root, elsewhere := t.TempDir(), t.TempDir()
	dir := filepath.Join(root, "journal")
	must(t, WriteFile(filepath.Join(dir, "record.json"), nil, 0o600))
	foreign := filepath.Join(elsewhere, draftPrefix+"1")
	must(t, os.WriteFile(foreign, nil, 0o600))
	must(t, os.Symlink(elsewhere, filepath.Join(dir, "link")))
	want := []string{"link", "record.json"}
	for _, create := range []func(string) (*os.File, error){draftFile, DraftDir} {
		abandoned, err := create(dir)
		must(t, err)
		must(t, abandoned.Close())
		inUse, err := create(dir)
		must(t, err)
		defer inUse.Close()
		want = append(want, filepath.Base(inUse.Name()))
	}

	must(t, RemoveDrafts(owned.Private(root)))

	got, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("the directory has %q, want %q", got, want)
	}
	_, err = os.Stat(foreign)
	must(t, err)
}

func TestDraftThatIsRemovedBeforeItsLockIsMadeAgain(t *testing.T) {
	dir := t.TempDir()
	removeOnce := sync.OnceValue(func() error { return RemoveDrafts(owned.Private(dir)) })
	made := 0
	draft, err := lockedDraft(func() (*os.File, error) {
		made++
		file, err := os.CreateTemp(dir, draftPrefix)
		must(t, removeOnce())
		return file, err
	})
	must(t, err)
	defer draft.Close()
	if _, err := os.Stat(draft.Name()); err != nil || made != 2 {
		t.Errorf("after %d drafts: %v", made, err)
	}
}
