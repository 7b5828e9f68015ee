package virt

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"handoff/internal/virt/domxml"
)

// The dirty bitmaps here live only in QEMU's memory, and libvirt knows nothing of them. It marks the domain as tainted
// for each of these calls.

// A Node is one of QEMU's block graph. All of the guest's writes to a disk go through the one at its top.
type Node struct {
	Name    string   `json:"node-name"`
	Bitmaps []Bitmap `json:"dirty-bitmaps"`
	// File is the path of its image, and Driver its format or its protocol.
	File   string `json:"file"`
	Driver string `json:"drv"`

	domain Domain
}

// A Bitmap is a dirty bitmap of a node.
type Bitmap struct {
	Name        string `json:"name"`
	IsRecording bool   `json:"recording"`
	// IsPersistent means that it is stored in the image.
	IsPersistent bool `json:"persistent"`
	// DirtyBytes is how much it has marked.
	DirtyBytes int64 `json:"count"`
}

type monitorResult interface {
	struct{} | []blockDevice | []Node
}

type blockDevice struct {
	Device   string `json:"qdev"`
	Inserted Node   `json:"inserted"`
}

// execute is monitor for a command that must not be refused.
func execute[R monitorResult](d Domain, name string, arguments monitorArguments) (R, error) {
	var answer struct {
		Return R
		Error  *struct{ Desc string }
	}
	text, err := d.monitor(name, arguments)
	if err == nil {
		err = json.Unmarshal([]byte(text), &answer)
	}
	if err == nil && answer.Error != nil {
		err = fmt.Errorf("QEMU refuses %s: %s", name, answer.Error.Desc)
	}
	return answer.Return, err
}

// TopNodes returns a node for each disk. A backup must not be under way, since it puts a node of its own on top.
func (d Domain) TopNodes(disks []domxml.Disk) (nodes []Node, err error) {
	devices, err := execute[[]blockDevice](d, "query-block", monitorArguments{})
	if err != nil {
		return nil, err
	}
	for _, disk := range disks {
		i := slices.IndexFunc(devices, func(device blockDevice) bool {
			return device.Inserted.Name != "" && slices.Contains(strings.Split(device.Device, "/"), disk.Alias)
		})
		if i < 0 || disk.Alias == "" {
			return nil, fmt.Errorf("QEMU does not list disk %s", disk.Target)
		}
		devices[i].Inserted.domain = d
		nodes = append(nodes, devices[i].Inserted)
	}
	return nodes, nil
}

// AllNodes also returns the nodes beneath the tops.
func (d Domain) AllNodes() ([]Node, error) {
	nodes, err := execute[[]Node](d, "query-named-block-nodes", monitorArguments{Flat: true})
	for i := range nodes {
		nodes[i].domain = d
	}
	return nodes, err
}

// IsRecording reports whether the node had such a bitmap when it was listed.
func (n Node) IsRecording(bitmap string) bool {
	return slices.ContainsFunc(n.Bitmaps, func(b Bitmap) bool { return b.Name == bitmap && b.IsRecording })
}

// NodeOf returns the node that is a disk's top whenever this image is. libvirt may give a raw image no node but that of
// its file.
func (d Domain) NodeOf(image domxml.Source) (Node, error) {
	nodes, err := d.AllNodes()
	if err != nil {
		return Node{}, err
	}
	for _, driver := range []string{image.Format, "file"} {
		isOther := func(n Node) bool {
			return n.File != image.Path || n.Driver != driver || !strings.HasPrefix(n.Name, "libvirt-")
		}
		if found := slices.DeleteFunc(slices.Clone(nodes), isOther); len(found) == 1 {
			return found[0], nil
		} else if len(found) > 1 || image.Format != "raw" {
			break
		}
	}
	return Node{}, fmt.Errorf("QEMU does not have one node for %s", image.Path)
}

// Granularity keeps a bitmap under 8 MiB up to a disk of 4 TiB.
func Granularity(size int64) int64 {
	const mostBits, finest, coarsest = 64 << 20, 4 << 10, 64 << 10
	unit := int64(finest)
	for size/unit > mostBits && unit < coarsest {
		unit *= 2
	}
	return unit
}

func (n Node) do(name string, arguments monitorArguments) error {
	_, err := execute[struct{}](n.domain, name, arguments)
	return err
}

// AddBitmap starts to record the node's writes.
func (n Node) AddBitmap(name string, granularity int64) error {
	return n.do("block-dirty-bitmap-add", monitorArguments{BitmapNode: n.Name, Name: name, Granularity: granularity})
}

// RemoveBitmap fails for one that is exported.
func (n Node) RemoveBitmap(name string) error {
	return n.do("block-dirty-bitmap-remove", monitorArguments{BitmapNode: n.Name, Name: name})
}

// ExportCopy copies a bitmap, since QEMU exports none that is recording. The server of the backup that is under way
// then has the copy in the named export, until that backup ends.
func (n Node) ExportCopy(bitmap, copyName, export string, granularity int64) error {
	add := monitorArguments{BitmapNode: n.Name, Name: copyName, Granularity: granularity, Disabled: true}
	if err := n.do("block-dirty-bitmap-add", add); err != nil {
		return err
	}
	merge := monitorArguments{BitmapNode: n.Name, Target: copyName, Bitmaps: []string{bitmap}}
	if err := n.do("block-dirty-bitmap-merge", merge); err != nil {
		return err
	}
	return n.do("block-export-add", monitorArguments{
		Type: "nbd", ID: export, Node: n.Name, Name: export, Bitmaps: []string{copyName},
	})
}
