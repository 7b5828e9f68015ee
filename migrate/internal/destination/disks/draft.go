package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/storage"
)

// NameDrafts returns the files that are to be made, and the directories that they lack, outermost first.
func (d *Receiver) NameDrafts(handoffID string) (files, directories []string) {
	for i, l := range d.layers {
		if !l.IsDrafted() || storage.IsDevice(l.Path) {
			continue
		}
		l.draftName = journal.DraftName(handoffID, i)
		dir := filepath.Dir(l.Path)
		files = append(files, filepath.Join(dir, l.draftName))
		if l.IsFromReplica {
			files = append(files, filepath.Join(filepath.Dir(l.OverlayPath), l.draftName+domxml.OverlaySuffix))
		}
		for ; isMissing(dir); dir = filepath.Dir(dir) {
			directories = append(directories, dir)
		}
	}
	slices.Sort(directories)
	return files, slices.Compact(directories)
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// Draft makes a valid image for each layer that is to come, as QEMU opens them all when it starts. The caller
// installs them. If it fails, it removes those that it has made.
func (d *Receiver) Draft() ([]storage.Replacement, error) {
	replacements, err := d.draft()
	if err == nil {
		return replacements, nil
	}
	for _, r := range slices.Backward(replacements) {
		if !r.Device {
			err = errors.Join(err, r.Undo())
		}
	}
	return nil, err
}

// draft returns the images that it has made, even if it fails.
func (d *Receiver) draft() (replacements []storage.Replacement, err error) {
	for _, l := range d.layers {
		if !l.Action.Writes() && !l.IsFromReplica {
			continue
		}
		if !l.Unchanged() {
			return replacements, fmt.Errorf("%s changed while the handoff was being planned; try again", l.Path)
		}
		if !l.IsDrafted() {
			continue
		}
		info := l.Offer.Info
		if l.Offer.IsOpaque {
			info = storage.Info{Layer: storage.Layer{Format: storage.Raw}, Size: l.Offer.FileSize}
		}
		info.Path = l.Path
		options := storage.DraftOptions{
			Name: l.draftName, Owner: l.Offer.Owner, Directories: l.Offer.Directories, KeepOld: l.KeepOld,
		}
		if l.IsFromReplica {
			options.LinkTo = l.Replica.Base.Path
		}
		l.replacement, err = storage.DraftWith(info, options)
		if err != nil {
			return replacements, err
		}
		if device := l.replacement.Identities.Device; device != nil {
			device.Paths = append(device.Paths, l.Offer.Path)
		}
		replacements = append(replacements, l.replacement)
		if l.IsFromReplica {
			overlay, err := l.draftOverlay()
			if err != nil {
				return replacements, err
			}
			replacements = append(replacements, overlay)
		}
	}
	return replacements, nil
}

// openOurImage fails if another file has taken the path of the image that was drafted.
func (d *Receiver) openOurImage(l *layer) (*os.File, error) {
	file, err := d.tracker.OpenBeneath(l.Path, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	if err := l.replacement.Identities.New.CheckOpen(file, l.Path); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}
