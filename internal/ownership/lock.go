package ownership

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// ErrLocked means that something else holds a guest's lock.
var ErrLocked = errors.New("another move, migration or promotion has this guest; `handoff status` shows it")

// All locks are on one empty file, so that none needs room or has to be removed. Each guest has these bytes of it.
const (
	guestByte   = iota // the guest's lock
	editByte           // held while its record is read and written back
	balloonByte        // held by the process that has changed its balloon's size or polling
	backupByte         // held during a backup of Handoff's, or to keep one from beginning
	freezeByte         // held by the process that has frozen its file systems
	mergeByte          // held while its overlays are merged
	bytesPerGuest
)

const (
	tryEvery  = 10 * time.Millisecond
	editLimit = 30 * time.Second
	// LockTimeout is ample for whoever has the lock and only has to clear up.
	LockTimeout = 5 * time.Second
)

// A Lock lasts until it is released, or this process ends.
type Lock struct{ file *os.File }

// Release can be repeated, and does nothing to a nil lock.
func (l *Lock) Release() {
	if l != nil {
		l.file.Close()
	}
}

// Lock takes a guest's lock. It fails with ErrLocked if that is not free within timeout.
func (s Store) Lock(ctx context.Context, uuid string, timeout time.Duration) (*Lock, error) {
	return s.lockByte(ctx, uuid, guestByte, timeout)
}

// LockBackups waits for a backup of Handoff's to end, and keeps the next from beginning.
func (s Store) LockBackups(ctx context.Context, uuid string) (*Lock, error) {
	const longestBackup = 30 * time.Second
	return s.lockByte(ctx, uuid, backupByte, longestBackup)
}

// IsLocked reports whether anything holds a guest's lock.
func (s Store) IsLocked(uuid string) bool { return s.isHeld(uuid, guestByte) }

// MakeLockFile lets the locks be taken later, when the disk may be full.
func (s Store) MakeLockFile() error {
	file, err := s.openLockFile()
	if err != nil {
		return err
	}
	return file.Close()
}

func (s Store) lockPath() string { return filepath.Join(s.dir(), "lock") }

func (s Store) openLockFile() (*os.File, error) {
	if err := os.MkdirAll(s.dir(), 0o700); err != nil {
		return nil, err
	}
	return os.OpenFile(s.lockPath(), os.O_RDWR|os.O_CREATE, 0o600)
}

func rangeOf(uuid string, which int64) *unix.Flock_t {
	digest := sha256.Sum256([]byte(uuid))
	guest := int64(binary.BigEndian.Uint64(digest[:]) >> 4)
	return &unix.Flock_t{Type: unix.F_WRLCK, Start: guest*bytesPerGuest + which, Len: 1}
}

// lockByte takes a lock of the open file, which therefore keeps out this process's other goroutines too.
func (s Store) lockByte(ctx context.Context, uuid string, which int64, timeout time.Duration) (*Lock, error) {
	file, err := s.openLockFile()
	if err != nil {
		return nil, fmt.Errorf("lock the guest: %w", err)
	}
	deadline := time.Now().Add(timeout)
	for {
		err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, rangeOf(uuid, which))
		switch {
		case err == nil:
			return &Lock{file}, nil
		case !errors.Is(err, unix.EAGAIN):
			err = fmt.Errorf("lock %s: %w", s.lockPath(), err)
		case ctx.Err() != nil:
			err = context.Cause(ctx)
		case !time.Now().Before(deadline):
			err = ErrLocked
		default:
			time.Sleep(tryEvery)
			continue
		}
		file.Close()
		return nil, err
	}
}

// isHeld says yes if it cannot find out.
func (s Store) isHeld(uuid string, which int64) bool {
	file, err := os.Open(s.lockPath())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	defer file.Close()
	holder := rangeOf(uuid, which)
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, holder) != nil || holder.Type != unix.F_UNLCK
}
