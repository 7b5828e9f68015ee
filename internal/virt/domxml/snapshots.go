package domxml

import (
	"fmt"
	"slices"

	"libvirt.org/go/libvirtxml"
)

// Records are libvirt's metadata of a domain's snapshots and checkpoints, parents first. The data that they
// describe is in the domain's disks.
type Records struct {
	Snapshots   []SnapshotRecord `json:"snapshots,omitempty"`
	Checkpoints []SnapshotRecord `json:"checkpoints,omitempty"`
}

// A SnapshotRecord is the metadata of one snapshot or checkpoint.
type SnapshotRecord struct {
	Name      string `json:"name"`
	XML       string `json:"xml"`
	IsCurrent bool   `json:"current,omitempty"`
}

// IsEmpty reports whether there are none.
func (r Records) IsEmpty() bool { return len(r.Snapshots)+len(r.Checkpoints) == 0 }

// Edit returns the records with each one's XML changed.
func (r Records) Edit(edit func(string) (string, error)) (edited Records, err error) {
	edited = Records{Snapshots: slices.Clone(r.Snapshots), Checkpoints: slices.Clone(r.Checkpoints)}
	for _, list := range [][]SnapshotRecord{edited.Snapshots, edited.Checkpoints} {
		for i := range list {
			if list[i].XML, err = edit(list[i].XML); err != nil {
				return edited, err
			}
		}
	}
	return edited, nil
}

// FilesOfSnapshot lists the files that hold a snapshot's data, or that it has made.
func FilesOfSnapshot(record SnapshotRecord) (paths []string, err error) {
	var snapshot libvirtxml.DomainSnapshot
	if err := snapshot.Unmarshal(record.XML); err != nil {
		return nil, fmt.Errorf("read snapshot %q: %w", record.Name, err)
	}
	if snapshot.Memory != nil && snapshot.Memory.File != "" {
		paths = append(paths, snapshot.Memory.File)
	}
	if snapshot.Disks == nil {
		return paths, nil
	}
	for _, disk := range snapshot.Disks.Disks {
		if disk.Snapshot == "no" {
			continue
		}
		made, _ := parseSource(disk.Source)
		paths = append(paths, made.Path, pathAtSnapshot(&snapshot, disk.Name))
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" }), nil
}

func pathAtSnapshot(snapshot *libvirtxml.DomainSnapshot, target string) string {
	if snapshot.Domain == nil || snapshot.Domain.Devices == nil {
		return ""
	}
	for _, element := range snapshot.Domain.Devices.Disks {
		if disk, _ := parseDisk(element); disk.Target == target {
			return disk.Path
		}
	}
	return ""
}
