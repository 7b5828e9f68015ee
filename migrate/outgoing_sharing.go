package migrate

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"

	"handoff/internal/sharing"
	"handoff/storage"
)

// gatherEvidence is thorough for a disk that may be copied.
func gatherEvidence(ctx context.Context, tracker *storage.Tracker, path string, thorough bool) (*sharing.Evidence, error) {
	disk, err := tracker.OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer disk.Close()
	return sharing.Gather(ctx, disk, thorough)
}

// confirmRelation checks the destination's verdict on a layer against the guest's own writes.
func (o *outgoing) confirmRelation(layer *outgoingLayer, fate layerFate) error {
	if fate.Verdict == nil {
		if fate.Way == wayMirror && layer.evidence.IsDevice && layer.evidence.IsBlank {
			return errors.New("it is an empty block device, and the destination's release of Handoff cannot tell whether both hosts see it; upgrade Handoff there")
		}
		return nil
	}
	disk, err := o.host.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer disk.Close()
	relation, err := layer.evidence.Confirm(*fate.Verdict, disk)
	switch {
	case err != nil:
		return err
	case fate.Way == wayShared && relation != sharing.Shared:
		return fmt.Errorf("%s at the destination is not the guest's disk: it has the same name, or is in shared_directories, but has other content", fate.Path)
	case fate.Way == wayOccupied && relation == sharing.Separate:
		return errors.New(occupiedAdvice(fate))
	case fate.Way == wayOccupied:
		return fmt.Errorf("%s at the destination %s", fate.Path, mayBeLiveDisk)
	case (fate.Way == wayMirror || fate.Way == wayFile) && relation != fate.Verdict.Relation:
		return errors.New("the guest changed it while the hosts were comparing it; try again")
	}
	return nil
}

var plainWord = regexp.MustCompile(`^[\w./:+-]+$`)

// occupiedAdvice is read at the source, where the same path is the guest's live disk. So its
// command does nothing on any host but the destination.
func occupiedAdvice(fate layerFate) string {
	advice := fmt.Sprintf("%s at the destination is another block device, and holds data that could not be kept until the commit. "+
		"Give the disk a new, empty volume with --xml", fate.Path)
	ownName, _ := os.Hostname()
	if fate.Host == ownName || !plainWord.MatchString(fate.Host) || !plainWord.MatchString(fate.Path) {
		return advice
	}
	return advice + fmt.Sprintf(". Or, if you know that nobody needs that data, erase it on %[1]s: `[ \"$(uname -n)\" = %[1]s ] && blkdiscard -zf %[2]s`", fate.Host, fate.Path)
}
