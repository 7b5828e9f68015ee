package storage

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/owned"
	"handoff/storage/internal/image"
)

// A Replacement puts a new image at a path, in steps that can be undone after a
// crash at any point. Journal it between Draft and Install.
type Replacement struct {
	Path string `json:"path"`
	// Draft is the new file's name until Install, and Inode is its number.
	Draft string `json:"draft,omitempty"`
	Inode uint64 `json:"inode,omitempty"`
	// Aside is where the file that was at Path waits, if there was one.
	Aside     string `json:"aside,omitempty"`
	KeepAside bool   `json:"keep_aside,omitempty"`
	// Directories were made for it, outermost first.
	Directories []string `json:"directories,omitempty"`
	// Device is set for a block device, which is written in place.
	Device bool `json:"device,omitempty"`
	// Identities tell these things from any that later take their names. A thing without an identity is
	// never removed or wiped.
	Identities owned.Replacement `json:"identities,omitzero"`
}

// DraftOptions say how a new image is made.
type DraftOptions struct {
	// Name is the draft's in the image's directory, or "" for a random one.
	Name  string
	Owner Owner
	// Directories are the models for any that must be made, from the image's own outwards.
	Directories []Directory
	// KeepOld has a file that is there now outlive Confirm, under another name.
	KeepOld bool
	// LinkTo, unless it is "", is an image that the draft is a hard link to, in place of a new one.
	LinkTo string
}

// Draft is DraftWith for the usual options.
func Draft(info Info, owner Owner, keepOld bool) (Replacement, error) {
	return DraftWith(info, DraftOptions{Owner: owner, KeepOld: keepOld})
}

// DraftWith makes an empty image like info beside its path.
func DraftWith(info Info, options DraftOptions) (r Replacement, err error) {
	r = Replacement{Path: info.Path, KeepAside: options.KeepOld, Device: IsDevice(info.Path)}
	if r.Device {
		device, err := owned.IdentifyDevice(info.Path)
		r.Identities.Device = &device
		return r, err
	}
	dir := filepath.Dir(info.Path)
	suffix := rand.Text()[:8]
	for missing := dir; ; missing = filepath.Dir(missing) {
		if _, err := os.Stat(missing); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		r.Directories = slices.Insert(r.Directories, 0, missing)
	}
	if old, err := owned.Identify(info.Path); err == nil {
		r.Aside = info.Path + owned.AsideMark + suffix
		r.Identities.Old = old
	}
	r.Draft = filepath.Join(dir, cmp.Or(options.Name, ".handoff-"+suffix))
	if err = r.create(info, options); err != nil {
		return r, errors.Join(fmt.Errorf("create %s: %w", info.Path, err), r.Undo())
	}
	return r, nil
}

func (r *Replacement) create(info Info, options DraftOptions) error {
	for i, dir := range r.Directories {
		model := publicDirectory
		if outwards := len(r.Directories) - 1 - i; outwards < len(options.Directories) {
			model = options.Directories[outwards]
		}
		made, err := model.makeAt(dir)
		if err != nil {
			return err
		}
		r.Identities.Directories = append(r.Identities.Directories, made)
	}
	file, err := openDraft(r.Draft, options.LinkTo)
	if err != nil {
		return err
	}
	defer file.Close()
	if r.Identities.New, err = owned.Identify(r.Draft); err != nil {
		return err
	}
	r.Inode = r.Identities.New.Inode
	if options.LinkTo == "" {
		if err := image.Create(file, info); err != nil {
			return err
		}
	}
	if err := options.Owner.apply(file); err != nil {
		return err
	}
	return file.Sync()
}

func openDraft(path, linkTo string) (*os.File, error) {
	if linkTo == "" {
		return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if err := os.Link(linkTo, path); err != nil {
		return nil, err
	}
	return os.Open(path)
}

// Install moves the old file aside and the new one in.
func (r Replacement) Install() error {
	if r.Device {
		return nil
	}
	if r.Aside != "" {
		if err := owned.Rename(r.Path, r.Aside); err != nil {
			return err
		}
	}
	if err := owned.Rename(r.Draft, r.Path); err != nil {
		return err
	}
	return owned.SyncDir(filepath.Dir(r.Path))
}

// Undo leaves things as they were before Draft, for a caller that has been running ever since.
// What is no longer its own stays as it is. It can be repeated.
func (r Replacement) Undo() error {
	return r.UndoAfter(owned.Custody{Until: time.Now().Add(owned.ClockSlack), Unbroken: true}, func(error) {})
}

// UndoAfter is Undo for a caller that may have been restarted. It reports each thing that it leaves.
func (r Replacement) UndoAfter(custody owned.Custody, report func(left error)) error {
	steps := []func() error{
		func() error { return r.Identities.New.RemoveWritten(r.Draft, custody.Until) },
		func() error { return r.removeInstalled(custody.Until) },
		r.restoreAside,
		r.removeDirectories,
	}
	if r.Device {
		steps = []func() error{func() error { return r.wipe(custody.Unbroken) }}
	}
	for _, step := range steps {
		if err := step(); owned.IsLeft(err) {
			report(err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (r Replacement) wipe(watched bool) error {
	if r.Identities.Device == nil {
		return &owned.LeftError{Path: r.Path, Reason: "the journal does not say which device had that name"}
	}
	return r.Identities.Device.Wipe(watched)
}

func (r Replacement) removeInstalled(writtenUntil time.Time) error {
	if r.Identities.Old.IsAt(r.Path) {
		return nil // It was never moved aside, or is back already.
	}
	return r.Identities.New.RemoveWritten(r.Path, writtenUntil)
}

func (r Replacement) restoreAside() error {
	if r.Aside == "" {
		return nil
	}
	err := owned.Rename(r.Aside, r.Path)
	switch {
	case owned.IsGone(err):
		return nil
	case errors.Is(err, fs.ErrExist):
		return &owned.LeftError{
			Path:   r.Aside,
			Reason: "it was at " + r.Path + " before the handoff, and another file is there now",
		}
	case err != nil:
		return err
	}
	return owned.SyncDir(filepath.Dir(r.Path))
}

func (r Replacement) removeDirectories() error {
	for i, dir := range slices.Backward(r.Identities.Directories) {
		dir.RemoveDir(r.Directories[i])
	}
	return nil
}

// Confirm gives up the old file, unless that has changed since Draft. It can be repeated.
func (r Replacement) Confirm() error {
	if r.Aside == "" || r.KeepAside {
		return nil
	}
	err := r.Identities.Old.Remove(r.Aside)
	if owned.IsLeft(err) {
		return nil
	}
	return err
}
