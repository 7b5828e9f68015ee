package storage

import (
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// A Proof lets another host tell whether a path of its own is this very file.
// Nothing is written to the file. Any one of the three parts is enough.
type Proof struct {
	// LockedByte lies far past the end of the file, and is locked.
	LockedByte int64 `json:"locked_byte,omitempty"`
	// Token names an empty file beside it, for file systems with local locks.
	Token string `json:"token,omitempty"`
	Name  string `json:"name,omitempty"`
	// DeviceID is a block device's world-wide name.
	DeviceID string `json:"device_id,omitempty"`
}

const tokenPrefix = ".handoff-probe-"

// OfferProof holds a proof out until withdraw is called. A part that cannot be
// made is left out, which can only make shared storage look unshared.
func (t *Tracker) OfferProof(path string) (proof Proof, withdraw func(), err error) {
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return proof, nil, err
	}
	file, err := t.OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return proof, nil, err
	}
	lock := unix.Flock_t{Type: unix.F_RDLCK, Start: 1<<60 + mathrand.Int64N(1<<60), Len: 1}
	if unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &lock) == nil {
		proof.LockedByte = lock.Start
	}
	var token string
	if id, isDevice := deviceID(file); isDevice {
		proof.DeviceID = id
	} else {
		proof.Token, proof.Name = rand.Text(), filepath.Base(path)
		token = filepath.Join(filepath.Dir(path), tokenPrefix+proof.Token)
		_ = os.WriteFile(token, nil, 0o600)
	}
	return proof, func() {
		os.Remove(token)
		file.Close()
	}, nil
}

// Proves reports whether the proof, which is being held out, is of this path.
func (t *Tracker) Proves(proof Proof, path string) bool {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return false
	}
	file, err := t.OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	// A lock on the whole file would cover that byte too, but also the next.
	if proof.LockedByte > 0 && isLocked(file, Extent{proof.LockedByte, 1}) && !isLocked(file, Extent{proof.LockedByte + 1, 1}) {
		return true
	}
	if id, isDevice := deviceID(file); isDevice {
		return id != "" && id == proof.DeviceID
	}
	_, err = os.Lstat(filepath.Join(filepath.Dir(path), tokenPrefix+filepath.Base(proof.Token)))
	return err == nil && proof.Name == filepath.Base(path)
}

// OpenBeneath opens an image itself, even while it is tracked.
func (t *Tracker) OpenBeneath(path string, flags int) (*os.File, error) {
	disk, err := t.Open(path)
	if err != nil {
		return openDisk(path, flags)
	}
	defer disk.Close()
	return os.OpenFile(fmt.Sprintf("/proc/self/fd/%d", disk.file.Fd()), flags, 0)
}

// deviceID takes only names that the storage itself gives. LVM's are copied when
// a host is cloned, so they prove nothing.
func deviceID(file *os.File) (id string, isDevice bool) {
	stat, err := file.Stat()
	if err != nil || stat.Mode().Type() != os.ModeDevice {
		return "", false
	}
	device := system(stat).Rdev
	for _, name := range []string{"dm/uuid", "device/wwid", "wwid"} {
		text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s", unix.Major(device), unix.Minor(device), name))
		for _, kind := range []string{"mpath-3", "naa.", "eui.", "uuid."} {
			if strings.HasPrefix(string(text), kind) {
				return strings.TrimSpace(string(text)), true
			}
		}
	}
	return "", true
}
