package track

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/internal/sharing"
	"handoff/storage/internal/hostfile"
)

// A Proof lets another host tell whether a path of its own is this very file.
// Nothing is written to the file. Either the lock or the token is enough.
type Proof struct {
	// LockedByte lies far past the end of the file, and is locked.
	LockedByte int64 `json:"locked_byte,omitempty"`
	// Token names an empty file beside it, for file systems with local locks.
	Token string `json:"token,omitempty"`
	Name  string `json:"name,omitempty"`
	// DeviceID is a block device's world-wide name. It proves nothing by itself, since a
	// replica may have the same.
	DeviceID string `json:"device_id,omitempty"`
}

// OfferProof makes a proof, which lasts until withdraw is called. A part that cannot be
// made is left out, which can only leave shared storage unproved.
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
	if stat, err := file.Stat(); err == nil && stat.Mode().Type() == os.ModeDevice {
		proof.DeviceID = sharing.WorldWideName(hostfile.Stat(stat).Rdev)
		return proof, func() { file.Close() }, nil
	}
	token := rand.Text()
	withdrawToken, err := t.placeToken(filepath.Dir(path), token)
	if err != nil {
		return proof, func() { file.Close() }, nil //nolint:nilerr // The peer may still see the lock.
	}
	proof.Token = token
	proof.Name = filepath.Base(path)
	return proof, func() {
		withdrawToken()
		file.Close()
	}, nil
}

// Proves reports whether a proof that has not been withdrawn is of this path. False does
// not mean that the path is other storage.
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
	if at := proof.LockedByte; at > 0 && owned.IsLocked(file, at, 1) && !owned.IsLocked(file, at+1, 1) {
		return true
	}
	_, err = os.Lstat(filepath.Join(filepath.Dir(path), tokenPrefix+filepath.Base(proof.Token)))
	return err == nil && proof.Name == filepath.Base(path)
}
