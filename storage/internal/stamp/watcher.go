package stamp

import (
	"context"
	"encoding/binary"
	"maps"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"handoff/internal/sharing"
)

// A Watcher tells a file whose times or owner have changed from one that has been written.
// A stamp cannot tell them apart, and Nova runs touch(1) on its bases all the time.
//
// inotify reports all writes except those through a mapping or Linux AIO. These show when their
// writer closes the file: its mtime has changed, and the last event was not a change of its attributes.
type Watcher struct {
	mu sync.Mutex
	// events is the inotify descriptor, or -1 once the watch has ended.
	events       int
	byDescriptor map[int32]*watchedFile
	byPath       map[string]*watchedFile
}

type watchedFile struct {
	// stamps are those that it has had since it was last written. Several records may hold one each.
	stamps []Stamp
	// modified is its mtime when a writer last closed it, or when the watch began.
	modified  int64
	isWritten bool
	lastEvent uint32
}

func (f *watchedFile) hadUnwritten(s Stamp) bool { return !f.isWritten && slices.Contains(f.stamps, s) }

// NewWatcher returns a watcher that runs until ctx ends.
func NewWatcher(ctx context.Context) (*Watcher, error) {
	events, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	w := &Watcher{events: events, byDescriptor: map[int32]*watchedFile{}, byPath: map[string]*watchedFile{}}
	go w.follow(ctx, events)
	return w, nil
}

// follow takes each event as it comes, while the file's time is still the one that goes with it.
func (w *Watcher) follow(ctx context.Context, events int) {
	const pollTimeout = 1000 // milliseconds
	polled := []unix.PollFd{{Fd: int32(events), Events: unix.POLLIN}}
	for ctx.Err() == nil {
		_, _ = unix.Poll(polled, pollTimeout) // A signal may cut it short.
		w.mu.Lock()
		w.takeEvents()
		w.mu.Unlock()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	unix.Close(events)
	w.events = -1
	clear(w.byPath)
}

// Add begins to watch a file, if it still has this stamp. It can be repeated.
func (w *Watcher) Add(s Stamp) {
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
	file := &watchedFile{stamps: []Stamp{s}, modified: s.Modified, isWritten: !s.IsCurrent()}
	w.byDescriptor[int32(descriptor)] = file
	w.byPath[s.Path] = file
}

// Renew returns a file's present stamp, if it has not been written since it had the given one.
func (w *Watcher) Renew(then Stamp) (now Stamp, isSame bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	file := w.byPath[then.Path]
	now, err := Of(then.Path)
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

func (w *Watcher) takeEvents() {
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

func (w *Watcher) note(event unix.InotifyEvent) {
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
	case event.Mask&unix.IN_MODIFY != 0:
		file.isWritten = true
	case event.Mask&unix.IN_CLOSE_WRITE != 0 && !file.isWritten:
		file.noteWriterLeft()
	}
	file.lastEvent = event.Mask
}

// noteWriterLeft allows for libvirt, which opens images for writing only to lock them.
func (f *watchedFile) noteWriterLeft() {
	now, err := Of(f.stamps[0].Path)
	if err == nil && now.Modified == f.modified {
		return
	}
	f.modified = now.Modified
	// Setting the mtime could have hidden the writes of another process that still has it open.
	f.isWritten = err != nil || f.lastEvent&unix.IN_ATTRIB == 0 || mayBeOpenForWriting(now.Path)
}

// mayBeOpenForWriting asks for a read lease, which the kernel grants only if nobody has the file open to write.
func mayBeOpenForWriting(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return true
	}
	defer file.Close() // This gives the lease back.
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return err != nil
}
