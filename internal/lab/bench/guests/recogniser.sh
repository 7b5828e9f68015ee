# An image recogniser that keeps the models of four languages loaded, and reads a
# picture every ten seconds.
packages="python3-tesserocr python3-pil fonts-dejavu-core tesseract-ocr-eng tesseract-ocr-deu tesseract-ocr-fra tesseract-ocr-spa"

install() {
	cat >/service.py <<'END'
import itertools, pathlib, time
import tesserocr
from PIL import Image, ImageDraw, ImageFont

font = ImageFont.truetype("DejaVuSans.ttf", 32)
readers = [tesserocr.PyTessBaseAPI(lang=name, psm=tesserocr.PSM.SINGLE_LINE) for name in ("eng", "deu", "fra", "spa")]
for number, reader in enumerate(itertools.cycle(readers), 1000):
    picture = Image.new("L", (260, 60), 255)
    ImageDraw.Draw(picture).text((10, 10), f"Hotel {number}", font=font)
    reader.SetImage(picture)
    if "Hotel" in reader.GetUTF8Text():
        pathlib.Path("/run/alive").touch()
    time.sleep(10)
END
}

start() { OMP_THREAD_LIMIT=1 python3 /service.py & }

check() { rm -f /run/alive && until [ -e /run/alive ]; do sleep 0.2; done; }
