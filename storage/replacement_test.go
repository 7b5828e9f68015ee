package storage

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"handoff/storage/internal/storagetest"
)

// testOwner is whoever runs the tests, since only root may give a file to another user.
var testOwner = Owner{User: strconv.Itoa(os.Geteuid()), Group: strconv.Itoa(os.Getegid()), Mode: 0o600}

func TestReplacementCanBeUndoneAtEveryStep(t *testing.T) {
	for step := range 4 {
		old := storagetest.RawFile(t, []byte("old"))
		r, err := Draft(Info{Layer: old, Size: 10}, testOwner, false)
		storagetest.Must(t, err)
		want := "old"
		switch step {
		case 1:
			storagetest.Must(t, os.Rename(r.Path, r.Aside))
		case 2:
			storagetest.Must(t, r.Install())
		case 3:
			storagetest.Must(t, r.Install())
			storagetest.Must(t, os.WriteFile(r.Draft, []byte("theirs"), 0o600))
			storagetest.Must(t, os.Rename(r.Draft, r.Path))
			want = "theirs"
		}
		storagetest.Must(t, errors.Join(r.Undo(), r.Undo()))
		files, _ := os.ReadDir(filepath.Dir(old.Path))
		if got, _ := os.ReadFile(old.Path); string(got) != want || len(files) != 1+step/3 {
			t.Errorf("step %d left %q, among %v", step, got, files)
		}
	}
}
