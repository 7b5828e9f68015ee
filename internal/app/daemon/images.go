package daemon

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/config"
	"handoff/internal/qcow2"
	"handoff/internal/virt"
	"handoff/migrate"
	"handoff/storage"
)

// findImages lists running guests' backing files, and files that may be those of guests
// to come: the bases' disks, and the files of the image directories.
func (d *Daemon) findImages() []storage.Layer {
	images := d.findBackingFiles()
	bases, _ := d.catalog.Bases()
	for _, base := range bases {
		images = append(images, base.Disk.Layer)
	}
	for _, dir := range d.current().ImageDirectories {
		images = append(images, imagesIn(dir)...)
	}
	// A format that libvirt states comes first, and wins over a guess.
	seen := map[string]bool{}
	return slices.DeleteFunc(images, func(image storage.Layer) bool {
		again := seen[image.Path]
		seen[image.Path] = true
		return again
	})
}

func (d *Daemon) findBackingFiles() (images []storage.Layer) {
	// Connecting would have systemd start a libvirtd that an operator has stopped.
	if virt.DaemonPID() == 0 && d.current().LibvirtAddress == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(d.ctx, virt.CallLimit)
	defer cancel()
	conn, err := virt.ConnectWithin(ctx)
	if err != nil {
		return nil
	}
	defer conn.Close()
	definitions, _ := conn.AllDefinitions() // The next round will see the rest.
	for _, definition := range definitions {
		for _, disk := range definition.Disks {
			if len(disk.Backing) > 0 && migrate.CheckStart(config.StateDir, definition.UUID) == nil {
				backing := disk.Backing[0]
				images = append(images, storage.Layer{Path: backing.Path, Format: storage.Format(backing.Format)})
			}
		}
	}
	return images
}

// imagesIn is for files that tenants may have uploaded. Nova gives those a suffix until it has
// vetted them. Of the others, qemu-img sees only qcow2 images that name no other file.
func imagesIn(dir string) (images []storage.Layer) {
	entries, _ := os.ReadDir(dir) // The default is Nova's directory, which most hosts lack.
	for _, entry := range entries {
		name := entry.Name()
		if strings.HasPrefix(name, ".") || strings.HasSuffix(name, ".part") || strings.HasSuffix(name, ".converted") {
			continue
		}
		path := filepath.Join(dir, name)
		if format := selfContainedFormat(path); format != "" {
			images = append(images, storage.Layer{Path: path, Format: format})
		}
	}
	return images
}

// selfContainedFormat returns "" for what is not a file, or names other files.
func selfContainedFormat(path string) storage.Format {
	if stat, err := os.Stat(path); err != nil || !stat.Mode().IsRegular() {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	switch header := qcow2.Peek(file); {
	case !header.IsQCOW2:
		return storage.Raw
	case header.HasBacking || header.HasDataFile:
		return ""
	}
	return storage.QCOW2
}
