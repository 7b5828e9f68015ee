package storage

import (
	"strings"
	"testing"

	"handoff/storage/internal/storagetest"
)

func TestConfine(t *testing.T) {
	root := t.TempDir()
	storagetest.Shell(t, root, `mkdir images images2 out; ln -s images link
		ln -s ../out images/escape; ln -s ../out/none images/dangling`)
	for path, problem := range map[string]string{
		"/images/new/disk": "", "/link/disk": "",
		"/images": "outside", "/images2/disk": "outside", "/images/escape/disk": "outside",
		"/images/dangling": "symlink to nothing", "/images/../out/disk": "not a plain",
	} {
		_, err := Confine(root+path, []string{root + "/link"})
		if (err == nil) != (problem == "") || err != nil && !strings.Contains(err.Error(), problem) {
			t.Errorf("%s: got %v, want %q", path, err, problem)
		}
	}
}
