package storage

import (
	"encoding/binary"
	"maps"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"handoff/internal/sharing"
)

// A touchWatch tells a file whose times or owner have changed from one that has been written.
// Its stamp cannot, and Nova touches its bases all the time.
//
// The kernel reports writes, but for those through a mapping or Linux AIO. So a file also counts
// as written once it has been open for writing, unless that was just to touch it.
type touchWatch struct {
	mu sync.Mutex
	// events is the inotify descriptor, which lasts as long as the process.
	events       int
	byDescriptor map[int32]*watchedFile
	byPath       map[string]*watchedFile
}

type watchedFile struct {
	// stamps are those that it has had since it was last written. Several records may hold one each.
	stamps    []stamp
	isWritten bool
	lastEvent uint32
}

func (f *watchedFile) hadUnwritten(s stamp) bool { return !f.isWritten && slices.Contains(f.stamps, s) }

func newTouchWatch() (*touchWatch, error) {
	events, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	return &touchWatch{events: events, byDescriptor: map[int32]*watchedFile{}, byPath: map[string]*watchedFile{}}, err
}

// vouch begins to watch a file, if it still has this stamp. It can be repeated.
func (w *touchWatch) vouch(s stamp) {
	const wanted = unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_OPEN | unix.IN_CLOSE_WRITE
	w.mu.Lock()
	defer w.mu.Unlock()
	w.takeEvents()
	if file := w.byPath[s.Path]; file != nil && file.hadUnwritten(s) {
		return
	}
	// Another host's writes would go unreported.
	if !sharing.IsLocal(s.Path) {
		return
	}
	descriptor, err := unix.InotifyAddWatch(w.events, s.Path, wanted)
	if err != nil {
		return // The file is read again whenever its stamp changes.
	}
	if earlier := w.byDescriptor[int32(descriptor)]; earlier != nil {
		earlier.isWritten = true // It has two names, and only one is followed.
	}
	file := &watchedFile{stamps: []stamp{s}, isWritten: !s.holds()}
	w.byDescriptor[int32(descriptor)], w.byPath[s.Path] = file, file
}

// renew returns a file's present stamp, if it has not been written since it had the given one.
func (w *touchWatch) renew(then stamp) (now stamp, isSame bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.byPath[then.Path]
	now, err := stampOf(then.Path)
	if file == nil || err != nil || now.Inode != then.Inode || now.Size != then.Size {
		return now, false
	}
	w.takeEvents()
	if !file.hadUnwritten(then) || mayBeOpenForWriting(then.Path) {
		return now, false
	}
	w.takeEvents() // A writer may have closed it just now.
	const remembered = 16
	if !slices.Contains(file.stamps, now) {
		file.stamps = append(file.stamps[max(0, len(file.stamps)-remembered):], now)
	}
	return now, !file.isWritten
}

func (w *touchWatch) takeEvents() {
	buffer := make([]byte, 256*unix.SizeofInotifyEvent)
	for {
		n, err := unix.Read(w.events, buffer)
		if err != nil || n <= 0 {
			return
		}
		// An event about a file has no name after it.
		events := make([]unix.InotifyEvent, n/unix.SizeofInotifyEvent)
		_, _ = binary.Decode(buffer[:n], binary.NativeEndian, events) // The sizes agree.
		for _, event := range events {
			w.note(event)
		}
	}
}

func (w *touchWatch) note(event unix.InotifyEvent) {
	if event.Mask&unix.IN_Q_OVERFLOW != 0 {
		for _, file := range w.byDescriptor {
			file.isWritten = true
		}
	}
	file := w.byDescriptor[event.Wd]
	if file == nil {
		return
	}
	switch {
	case event.Mask&unix.IN_IGNORED != 0: // The file has gone.
		file.isWritten = true
		delete(w.byDescriptor, event.Wd)
		maps.DeleteFunc(w.byPath, func(_ string, each *watchedFile) bool { return each == file })
	case event.Mask&unix.IN_MODIFY != 0, event.Mask&unix.IN_CLOSE_WRITE != 0 && file.lastEvent&unix.IN_ATTRIB == 0:
		file.isWritten = true
	}
	file.lastEvent = event.Mask
}

// mayBeOpenForWriting asks for a read lease, which the kernel grants only if nobody has.
func mayBeOpenForWriting(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return true
	}
	defer file.Close() // This gives the lease back.
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return err != nil
}
