package plan

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"handoff/internal/sharing"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A file here that has other content than the source's is never touched, since other guests may
// use it. The source's comes as a substitute: beside it, under a name that its content gives it.
const substituteDigits = 12

var (
	substituteSuffix = regexp.MustCompile(fmt.Sprintf(`\.handoff-[0-9a-f]{%d}$`, substituteDigits))
	contentDigits    = regexp.MustCompile(fmt.Sprintf(`^[0-9a-f]{%d}`, substituteDigits))

	// errCannotCarry marks a layer that is not here, or not the same here, and cannot be brought.
	errCannotCarry = errors.New("cannot be carried")
)

func plainName(path string) string { return substituteSuffix.ReplaceAllString(path, "") }

// substituteName returns "" until the source has named the first layer's content.
func (c chain) substituteName() string {
	digits := contentDigits.FindString(c.contentWithMetadata())
	if digits == "" {
		return ""
	}
	return plainName(c[0].Offer.Path) + ".handoff-" + digits
}

// decideReadOnly plans layers that never change.
func (p *decision) decideReadOnly(layers chain) error {
	for depth, layer := range layers {
		if layer.Action == protocol.Skip {
			break
		}
		stated := layer.Offer.Path
		if err := p.decideFile(layers[depth:]); err != nil {
			layer.Offer.Path, layer.isElsewhere = stated, false // It may have been given a substitute's.
			return layer.explain(err)
		}
	}
	return nil
}

// decideFile plans the first of these layers, and skips the others if that takes them in.
func (p *decision) decideFile(layers chain) error {
	layer := layers[0]
	if err := p.inspect(layer); err != nil {
		return err
	}
	switch {
	case layer.IsNetwork():
		return decideNetworkImage(layers)
	case layer.Verdict.Relation == sharing.Shared:
		layer.Action = protocol.Share
		return nil
	case !layer.isAbsent && p.isPlaceholder(layer):
		return p.fillPlaceholder(layer)
	case layer.Offer.Content != "" && layer.Disk.PartOf != nil && p.contentOf(layers) != layer.Offer.Content:
		return errOtherPart
	case layer.Offer.Content != "":
		return p.findContent(layers)
	case layer.isAbsent:
		return p.bring(layer)
	}
	p.compare(layers)
	return p.ctx.Err()
}

// decideNetworkImage takes an operator's word for a read-only disk, but not for a backing file.
func decideNetworkImage(layers chain) error {
	layer := layers[0]
	if !layer.IsTop && layer.Verdict.Relation != sharing.Shared {
		return fmt.Errorf("%w: the hosts name no server in common for it. "+
			"If both reach the same image, add %q to shared_volumes in handoff.toml at the destination",
			errCannotCarry, layer.stated.Address.Volume())
	}
	layers.setAction(protocol.Skip)
	return nil
}

// isPlaceholder reports whether a read-only disk was made empty for this guest, as by Nova.
func (p *decision) isPlaceholder(layer *Layer) bool {
	if !layer.IsTop || !layer.canBeCopied() || layer.Verdict.Relation != sharing.Separate ||
		storage.IsDevice(layer.Path) {
		return false
	}
	if user, _ := p.findUser(layer); user != "" || !p.isConfined(layer) {
		return false
	}
	isEmpty, err := p.isEmpty(layer)
	return err == nil && isEmpty
}

func (p *decision) fillPlaceholder(layer *Layer) (err error) {
	layer.Offer.Owner, err = storage.OwnerOf(layer.Path)
	if err != nil {
		return err
	}
	return p.bring(layer)
}

func (p *decision) bring(layer *Layer) error {
	bringsSameFile := func(other *Layer) bool { return other.Action == protocol.CopyFile && other.Path == layer.Path }
	if slices.ContainsFunc(p.layers, bringsSameFile) {
		layer.Action = protocol.Skip // Two disks have this file.
		return nil
	}
	layer.Action = protocol.CopyFile
	return layer.checkCopyable()
}

func (l *Layer) checkCopyable() error {
	switch {
	case strings.HasPrefix(l.Path, "/dev/"):
		return fmt.Errorf("%w: Handoff cannot create a block device, and fills one only by --copy-storage-all",
			errCannotCarry)
	case l.canBeCopied():
		return nil
	case l.Offer.Unsupported != "" && l.IsWritable():
		return fmt.Errorf("%w as a file: %s. Only QEMU can copy it, while the guest runs, with --copy-storage-all",
			errCannotCarry, l.Offer.Unsupported)
	case l.Offer.Unsupported != "":
		return fmt.Errorf("%w as a file: %s. Put a copy of it at the destination",
			errCannotCarry, l.Offer.Unsupported)
	}
	return fmt.Errorf("%w: its format at the destination is another", errCannotCarry)
}

// findContent is for a layer whose content the source has named. That may be here already, under
// its plain name or as an earlier substitute.
func (p *decision) findContent(layers chain) error {
	layer := layers[0]
	stated := layer.Offer.Path
	for _, name := range []string{plainName(stated), layers.substituteName()} {
		layer.Offer.Path = name
		layer.isElsewhere = name != stated
		if err := p.inspect(layer); err != nil {
			return err
		}
		if !layer.isAbsent && p.contentOf(layers) == layer.Offer.Content {
			p.compare(layers)
			return nil
		}
	}
	if !layer.isAbsent {
		return fmt.Errorf("%w: the file of that name has other content", errCannotCarry)
	}
	if layer.isElsewhere {
		layer.Note = fmt.Sprintf("%s has other content at the destination, and stays as it is; "+
			"the guest gets the source's as %s", stated, layer.Offer.Path)
	}
	return p.bring(layer)
}

// compare names the content of a file that is here, for the source to compare with its own.
func (p *decision) compare(layers chain) {
	layer := layers[0]
	layer.Action = protocol.Compare
	// A peer learns of a file outside its directories only whether that has the content which it names.
	if p.isConfined(layer) || layer.Offer.Content != "" {
		layer.Content = p.contentOf(layers)
	}
	if layers.isReadable() {
		layers[1:].setAction(protocol.Skip)
	}
}

// contentOf indexes a file, which makes it a base. It returns "" if the file's backing chain or metadata differs
// from the source's, so that the two never count as the same.
func (p *decision) contentOf(layers chain) storage.ContentID {
	differs := func(l *Layer) bool { return p.CheckHeader(l) != nil || p.lacksMetadata(l) }
	if layers.isReadable() && slices.ContainsFunc(layers, differs) {
		return ""
	}
	indexed, _ := p.Catalog.Identify(p.ctx, comparedAs(layers[0].Path, layers[0].Offer.Format, layers.isReadable()))
	return indexed.ID
}

// comparedAs is what the guest sees in a file, with all below it, or else the file's own bytes.
func comparedAs(path string, format storage.Format, isReadable bool) storage.Layer {
	if !isReadable {
		format = storage.Raw
	}
	return storage.Layer{Path: path, Format: format}
}

// ErrOtherBacking means that an image's header does not name the planned backing file.
var ErrOtherBacking = errors.New("another backing file than the guest's chain")

// CheckHeader fails unless an image's header names the planned backing file. A header is a
// path that a peer names, like any other.
func (p *Planner) CheckHeader(layer *Layer) error {
	if _, err := p.confineImage(layer.Offer.Path, !layer.IsWritable()); err != nil {
		return err
	}
	if layer.Offer.IsOpaque {
		return p.confineDataFile(layer)
	}
	info, err := storage.Inspect(layer.Offer.Layer)
	if err != nil && (layer.Offer.LUKS == "" || !errors.Is(err, storage.ErrEncrypted)) {
		return err
	}
	if !isSameBacking(info.Backing, layer.Offer.Backing) {
		return fmt.Errorf("%s has %w", layer.Offer.Path, ErrOtherBacking)
	}
	return nil
}

// confineDataFile is all that is checked of an opaque image's header.
func (p *Planner) confineDataFile(layer *Layer) error {
	name := dataFileOf(p.Tracker, layer.Offer.Layer)
	if name == "" || layer.stated.DataFile != "" {
		return nil
	}
	_, err := p.confineImage(name, !layer.IsWritable())
	return err
}

func isSameBacking(has, wants *storage.Layer) bool {
	if has == nil || wants == nil {
		return has == wants
	}
	return storage.SameFile(has.Path, wants.Path) && (has.Format == "" || has.Format == wants.Format)
}

// isEmpty reports whether replacing a layer's file would lose nothing.
func (p *decision) isEmpty(layer *Layer) (bool, error) {
	disk, err := p.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer disk.Close()
	isBlank, err := sharing.IsBlank(p.ctx, disk)
	// A guest can make its raw disk begin like an empty qcow2 image.
	if isBlank || err != nil || layer.Offer.Format != storage.QCOW2 {
		return isBlank, err
	}
	return storage.IsEmpty(layer.Path)
}
