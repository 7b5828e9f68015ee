package storage

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNewDirectoriesAreAsPrivateAsTheSources(t *testing.T) {
	source, destination := t.TempDir(), t.TempDir()
	modes := map[string]fs.FileMode{"tenant": 0o750 | fs.ModeSetgid, "tenant/private": 0o700}
	if err := os.MkdirAll(filepath.Join(source, "tenant/private"), 0o700); err != nil {
		t.Fatal(err)
	}
	for dir, mode := range modes {
		if err := os.Chmod(filepath.Join(source, dir), mode); err != nil {
			t.Fatal(err)
		}
	}
	models, err := DirectoriesAbove(filepath.Join(source, "tenant/private/disk"))
	if err != nil {
		t.Fatal(err)
	}
	info := Info{Layer: Layer{Path: filepath.Join(destination, "tenant/private/disk"), Format: Raw}}
	if _, err := DraftWith(info, DraftOptions{Owner: models[0].Owner, Directories: models}); err != nil {
		t.Fatal(err)
	}
	for dir, want := range modes {
		stat, err := os.Stat(filepath.Join(destination, dir))
		if err != nil {
			t.Fatal(err)
		}
		if stat.Mode() != fs.ModeDir|want {
			t.Errorf("%s has the mode %s, want %s", dir, stat.Mode(), fs.ModeDir|want)
		}
	}
}

func TestMaskOfAnACLIsNotTakenForTheGroupsRights(t *testing.T) {
	dir := t.TempDir()
	acl, err := searchACL(0o700, 12345)
	if err != nil {
		t.Fatal(err)
	}
	if err := unix.Setxattr(dir, accessACL, acl, 0); err != nil {
		t.Fatal(err)
	}
	models, err := DirectoriesAbove(filepath.Join(dir, "disk"))
	if err != nil {
		t.Fatal(err)
	}
	if own := models[0]; !own.HasACL || own.Mode != 0o700 {
		t.Errorf("it is described as %+v", own)
	}
}
