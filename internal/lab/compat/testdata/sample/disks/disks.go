package disks

type Image struct{ Size, Holes int64 }

func Inspect() *Image { return nil }

type Sink interface{ Write() }

func Open(path string) {}

func Close() {}
