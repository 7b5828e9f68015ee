package presend

import (
	"context"
	"errors"
	"iter"

	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// Push gives the peer a base, or the rest of one that an earlier push began.
func (s Sender) Push(ctx context.Context, base storage.Base) (receipt Receipt, err error) {
	request := protocol.PresendRequest{Name: base.Name}
	var images []*storage.Image
	var layers []storage.Layer
	for _, content := range []*storage.Indexed{&base.Disk, base.Memory} {
		if content == nil {
			continue
		}
		image, err := storage.OpenImage(content.Layer)
		if err != nil {
			return receipt, err
		}
		defer image.Close()
		images = append(images, image)
		layers = append(layers, content.Layer)
		request.Parts = append(request.Parts, describePart(content.ID, image))
	}
	session, err := s.open(ctx, request)
	if err != nil {
		return receipt, err
	}
	defer session.client.Close()
	received := session.reply.Received
	if received == nil {
		return receipt, nil // The peer has the base already.
	}
	if len(received) != len(images) {
		return receipt, errors.New("the peer's answer does not cover the base")
	}
	err = session.run(ctx, func(ctx context.Context) (err error) {
		produce := func(sink reduce.Sink) error { return writeParts(sink, images, received) }
		if err := session.deliver(ctx, restOf(layers, images, received), produce); err != nil {
			return err
		}
		receipt, _, err = session.finish(ctx, protocol.PresendDone{})
		return err
	})
	return receipt, err
}

func describePart(id storage.ContentID, image *storage.Image) storage.Part {
	return storage.Part{ID: id, Size: image.Size(), Allocated: storage.LengthOf(image.Data())}
}

// restOf describes what writeParts writes.
func restOf(layers []storage.Layer, images []*storage.Image, from []int64) (pass progress.FirstPass) {
	for i, layer := range layers {
		extents := func(image *storage.Image) iter.Seq[storage.Extent] { return image.DataFrom(from[i]) }
		pass.Disks = append(pass.Disks, progress.Disk{Space: reduce.Space(i), Layer: layer, Extents: extents})
		pass.DiskBytes += storage.LengthOf(extents(images[i]))
	}
	return pass
}

func writeParts(sink reduce.Sink, images []*storage.Image, from []int64) error {
	for i, image := range images {
		err := image.Scan(image.DataFrom(from[i]), func(offset int64, data []byte) error {
			return sink.Write(reduce.Space(i), offset, data)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
