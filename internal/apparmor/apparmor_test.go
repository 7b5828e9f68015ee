package apparmor

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyTheImagesOwnDenialIsDropped(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	image, link := filepath.Join(dir, "web disk.img"), filepath.Join(dir, "link")
	profile := filepath.Join(dir, "libvirt-1234.files")
	denial := `  deny "` + image + `" w,` + "\n"
	rules := `  "` + image + `" rk,` + "\n" + denial + `  deny "` + image + `.template" w,` + "\n"
	err = errors.Join(err, os.WriteFile(image, nil, 0o600), os.Symlink(image, link), os.WriteFile(profile, []byte(rules), 0o644))
	if err != nil {
		t.Fatal(err)
	}
	for _, uuid := range []string{"1234", "1234", "unconfined"} {
		if err := Profiles(dir).DropDenial(uuid, link); err != nil {
			t.Fatal(err)
		}
	}
	got, err := os.ReadFile(profile)
	if want := strings.Replace(rules, denial, "", 1); err != nil || string(got) != want {
		t.Errorf("the profile has %q (%v), want %q", got, err, want)
	}
	if all, _ := filepath.Glob(filepath.Join(dir, "libvirt-*")); len(all) != 1 {
		t.Errorf("there are the profiles %v", all)
	}
}
