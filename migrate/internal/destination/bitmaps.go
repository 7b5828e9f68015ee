package destination

import (
	"regexp"

	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
)

var (
	bitmapOffers = regexp.MustCompile(`(?s)<blockDirtyBitmaps>.*</blockDirtyBitmaps>`)
	offerOfADisk = regexp.MustCompile(`(?s)<disk target=['"]([^'"]*)['"]>.*?</disk>`)
)

// withoutBitmapsOfCopiedFiles edits Prepare's cookie, so that libvirt does not ask for the bitmaps of an image
// that we copy as a file. They are in that file.
//
// The newest libvirt offers every disk's bitmaps, and asks for those that the image lacks at Prepare, when ours is
// still empty. QEMU would then get a bitmap twice, fail to reopen the image, and run the guest without its disk.
func withoutBitmapsOfCopiedFiles(cookie []byte, layers []*plan.Layer) []byte {
	isCopied := map[string]bool{}
	for _, l := range layers {
		if l.IsTop && l.Action == protocol.CopyFile {
			isCopied[l.Disk.Target] = true
		}
	}
	unlessCopied := func(offer []byte) []byte {
		target := offerOfADisk.FindSubmatch(offer)[1]
		if isCopied[string(target)] {
			return nil
		}
		return offer
	}
	return bitmapOffers.ReplaceAllFunc(cookie, func(offers []byte) []byte {
		return offerOfADisk.ReplaceAllFunc(offers, unlessCopied)
	})
}
