package track

import (
	"context"
	"errors"
	"maps"
	"math"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"handoff/storage/internal/hostfile"
)

// imageLocks takes the locks of a tracked file's users on the image beneath. Otherwise a
// hard link, a container or an NFS client would see an image that no QEMU has locked.
//
// Each handle gets a descriptor of its own, so that users' locks conflict as they should.
type imageLocks struct {
	mu          sync.Mutex
	descriptors map[uint64]int
	// closing has a channel for each handle that its user has closed, which Release closes.
	closing map[uint64]chan struct{}
}

const (
	lockRetry = 10 * time.Millisecond
	// A handle that is not released this long after a close has a duplicate that is still open.
	releaseLimit = 3 * time.Second
)

func (l *imageLocks) descriptor(handle uint64, image int) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if fd, opened := l.descriptors[handle]; opened {
		return fd, nil
	}
	fd, err := unix.Open(hostfile.ProcPath(uintptr(image)), unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	l.descriptors[handle] = fd
	return fd, nil
}

// Flush comes before close returns, and Release only some time after.
func (f *trackedFile) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f.locks.mu.Lock()
	defer f.locks.mu.Unlock()
	if _, mayHaveLocks := f.locks.descriptors[in.Fh]; mayHaveLocks && f.locks.closing[in.Fh] == nil {
		f.locks.closing[in.Fh] = make(chan struct{})
	}
	return fuse.OK
}

// awaitReleases waits for the locks of other handles that have been closed to go. QEMU reopens
// its image at the end of a mirror, and crashes if it then meets its own old lock.
func (l *imageLocks) awaitReleases(own uint64) {
	l.mu.Lock()
	closing := maps.Clone(l.closing)
	l.mu.Unlock()
	delete(closing, own)
	limit, cancel := context.WithTimeout(context.Background(), releaseLimit)
	defer cancel()
	for _, released := range closing {
		select {
		case <-released:
		case <-limit.Done():
		}
	}
}

// control is fcntl or flock for a handle. A conflict counts only once closed handles have gone.
func (f *trackedFile) control(handle uint64, call func(fd int) (conflicts bool, err error)) error {
	fd, err := f.locks.descriptor(handle, f.cached)
	if err != nil {
		return err
	}
	if conflicts, err := call(fd); !conflicts {
		return err
	}
	f.locks.awaitReleases(handle)
	_, err = call(fd)
	return err
}

func (f *trackedFile) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f.locks.mu.Lock()
	defer f.locks.mu.Unlock()
	if fd, opened := f.locks.descriptors[in.Fh]; opened {
		unix.Close(fd)
		delete(f.locks.descriptors, in.Fh)
	}
	if released := f.locks.closing[in.Fh]; released != nil {
		close(released)
		delete(f.locks.closing, in.Fh)
	}
}

func byteRange(lock fuse.FileLock) unix.Flock_t {
	converted := unix.Flock_t{Type: int16(lock.Typ), Start: int64(lock.Start)}
	if lock.End != math.MaxInt64 {
		converted.Len = int64(lock.End - lock.Start + 1)
	}
	return converted
}

func (f *trackedFile) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	var lock unix.Flock_t
	err := f.control(in.Fh, func(fd int) (bool, error) {
		lock = byteRange(in.Lk)
		err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock)
		return err == nil && lock.Type != unix.F_UNLCK, err
	})
	out.Lk = fuse.FileLock{Typ: uint32(lock.Type), Start: uint64(lock.Start), End: math.MaxInt64}
	if lock.Len > 0 {
		out.Lk.End = uint64(lock.Start + lock.Len - 1)
	}
	return fuse.ToStatus(err)
}

func (f *trackedFile) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	err := f.control(in.Fh, func(fd int) (bool, error) {
		err := setLock(fd, in)
		return errors.Is(err, unix.EAGAIN), err
	})
	return fuse.ToStatus(err)
}

// SetLkw polls, since a call that waits in the kernel could not be interrupted.
func (f *trackedFile) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	for {
		if status := f.SetLk(cancel, in); status != fuse.EAGAIN {
			return status
		}
		select {
		case <-cancel:
			return fuse.EINTR
		case <-time.After(lockRetry):
		}
	}
}

func setLock(fd int, in *fuse.LkIn) error {
	if in.LkFlags&fuse.FUSE_LK_FLOCK != 0 {
		operations := map[uint32]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}
		return unix.Flock(fd, operations[in.Lk.Typ]|unix.LOCK_NB)
	}
	lock := byteRange(in.Lk)
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock)
}
