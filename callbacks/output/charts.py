"""Pictures and charts for TensorBoard and wandb. Other loggers take numbers alone."""

import io
from collections.abc import Iterable, Mapping

from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger

GAP_CHART = "MAE on the source and the targets"


def log_pictures(loggers: Iterable[Logger], pictures: Mapping[str, bytes], step: int, section: str) -> None:
    """Log PNG pictures by their titles."""
    from PIL import Image
    from tensorboard.compat.proto.summary_pb2 import Summary

    for logger in loggers:
        for title, png in pictures.items():
            image = Image.open(io.BytesIO(png))
            if isinstance(logger, TensorBoardLogger):  # `add_image` would decode the picture and encode it again
                encoded = Summary.Image(height=image.height, width=image.width, encoded_image_string=png)
                summary = Summary(value=[Summary.Value(tag=f"{section}/{title}", image=encoded)])
                logger.experiment.file_writer.add_summary(summary, step)
            elif isinstance(logger, WandbLogger):
                logger.log_image(f"{section}/" + "".join(c if c.isalnum() else "_" for c in title), [image])


def lay_out_charts(loggers: Iterable[Logger]) -> None:
    """Set out TensorBoard's tab of custom scalars, where curves share a chart."""
    charts = {GAP_CHART: "watch/.*/mae", "Validation MAE, and the best naive forecast's": "val/(naive_)?mae"}
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            layout = {"Shiftcast": {title: ["Multiline", [tags]] for title, tags in charts.items()}}
            logger.experiment.add_custom_scalars(layout)


def log_gap_chart(loggers: Iterable[Logger], curves: Mapping[str, Mapping[int, float]], step: int) -> None:
    """wandb draws several curves in one chart only from a table of all their points."""
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            steps, values = [list(each) for each in curves.values()], [list(x.values()) for x in curves.values()]
            chart = wandb.plot.line_series(steps, values, list(curves), GAP_CHART, xname="step")
            logger.experiment.log({"watch/chart": chart, "trainer/global_step": step})
