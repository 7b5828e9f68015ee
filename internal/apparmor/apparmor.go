// Package apparmor works around a fault in the profiles that libvirt writes for its guests.
//
// Before 12.1, libvirt denies QEMU all writes to each backing file, to keep the audit log quiet. For a block commit it
// then allows writes to the base, but a denial outranks that, and the commit fails.
package apparmor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"handoff/internal/durable"
)

// Profiles is the directory in which libvirt keeps them.
type Profiles string

// Libvirts are those of this host.
const Libvirts Profiles = "/etc/apparmor.d/libvirt"

// DropDenial takes the denial of one image out of a guest's profile. It allows nothing: libvirt does that when the
// commit begins, and loads the profile. It does nothing for a guest without such a denial.
func (p Profiles) DropDenial(uuid, image string) error {
	path := filepath.Join(string(p), "libvirt-"+uuid+".files")
	rules, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	resolved, err := filepath.EvalSymlinks(image)
	if err != nil {
		return err
	}
	denial := `deny "` + resolved + `" w,`
	var kept strings.Builder
	for line := range strings.Lines(string(rules)) {
		if strings.TrimSpace(line) != denial {
			kept.WriteString(line)
		}
	}
	if kept.Len() == len(rules) {
		return nil
	}
	if err := durable.WriteFile(path, []byte(kept.String()), 0o644); err != nil {
		return fmt.Errorf("the guest's AppArmor profile denies writes to %s: %w", image, err)
	}
	return nil
}
