package image

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"handoff/internal/qcow2"
	"handoff/storage/internal/hostfile"
)

// NamedFiles are those that an image's header names. A name may be relative to the image's directory.
type NamedFiles struct {
	// Backing is nil for none. Its path is the name as the header has it.
	Backing *Layer
	// Parts hold the image's own data.
	Parts []string
}

// FilesNamedBy takes an image of any format. qemu-img may open whatever its header names, so
// it is only for the disks of this host's own guests.
func FilesNamedBy(layer Layer) (named NamedFiles, err error) {
	if layer.Format == Raw || layer.Format == "iso" { // That is libvirt's other name for raw.
		return named, nil
	}
	if layer.Format == "" {
		return named, fmt.Errorf("read %s: its format is not stated", layer.Path) // It must not be guessed.
	}
	// qemu-img runs in the image's directory, so that it shows a relative name as one that begins with "./".
	dir, name := filepath.Split(layer.Path)
	h, err := readHeader(dir, Layer{"./" + name, layer.Format})
	if err != nil {
		return named, fmt.Errorf("read %s: %w", layer.Path, err)
	}
	if h.BackingName != "" {
		named.Backing = &Layer{h.BackingName, h.BackingFormat}
	}
	for _, each := range h.Specific.Data.Extents {
		if part := filepath.Clean(each.Filename); part != name && !slices.Contains(named.Parts, part) {
			named.Parts = append(named.Parts, part)
		}
	}
	if layer.Format != QCOW2 {
		return named, nil
	}
	file, err := hostfile.OpenDisk(layer.Path, os.O_RDONLY)
	if err != nil {
		return named, err
	}
	defer file.Close()
	if peeked := qcow2.Peek(file); peeked.HasDataFile && peeked.DataFile == "" {
		return named, fmt.Errorf("%s does not name its data file; "+
			"add that with `qemu-img amend -o data_file=PATH`", layer.Path)
	} else if peeked.HasDataFile {
		named.Parts = []string{peeked.DataFile}
	}
	return named, nil
}
