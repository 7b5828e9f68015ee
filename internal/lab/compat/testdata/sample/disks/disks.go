package disks

type Sink interface{ Write() }

func Open(path string) {}

func Close() {}
