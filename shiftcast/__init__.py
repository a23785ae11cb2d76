"""Forecasting on networks when conditions change: `fit`, `load` and the public classes.

Each name is imported when it is first used. The imports below are the one list of them, for type checkers and for that.
"""

import ast as _ast
import importlib as _importlib
from pathlib import Path as _Path
from typing import TYPE_CHECKING

import lightning_app as _lightning_app  # noqa: F401  (it refuses to go on where a user's file hides one of our packages)

if TYPE_CHECKING:
    from callbacks.evaluation.rollout import Rollout as Rollout
    from callbacks.evaluation.scoreboard import Scoreboard as Scoreboard
    from callbacks.evaluation.watch import Watch as Watch
    from callbacks.latent_intervention import LatentIntervention as LatentIntervention
    from callbacks.maml import MAML as MAML
    from callbacks.online.ensemble import SafetyNet as SafetyNet
    from callbacks.online.experts import Experts as Experts
    from callbacks.online.gradient_steps import TestTimeAdaptation as TestTimeAdaptation
    from callbacks.online.intervals import Intervals as Intervals
    from callbacks.online.monitor import ShiftMonitor as ShiftMonitor
    from callbacks.online.paths import JointPaths as JointPaths
    from callbacks.output.forecast_table import ForecastTable as ForecastTable
    from callbacks.output.forecast_writer import ForecastWriter as ForecastWriter
    from callbacks.training.statistics import TrainingStatistics as TrainingStatistics
    from datamodules.batch import Batch as Batch
    from datamodules.datamodule import NetworkDataModule as NetworkDataModule
    from datamodules.datasets.base import Dataset as Dataset
    from datamodules.errors import UserError as UserError
    from datamodules.splits.base import Split as Split
    from datamodules.splits.chronological import Chronological as Chronological
    from datamodules.splits.date_ranges import DateRanges as DateRanges
    from datamodules.splits.fold import Fold as Fold
    from datamodules.splits.origins import Origins as Origins
    from datamodules.splits.parameter_ranges import ParameterRanges as ParameterRanges
    from datamodules.splits.seasons import Seasons as Seasons
    from datamodules.splits.subgraph import Subgraph as Subgraph
    from datamodules.splits.weekday_weekend import WeekdayWeekend as WeekdayWeekend
    from lightning_app.api import CrossValidation as CrossValidation
    from lightning_app.api import TrainedModel as TrainedModel
    from lightning_app.api import Tuning as Tuning
    from lightning_app.api import crossval as crossval
    from lightning_app.api import fit as fit
    from lightning_app.api import load as load
    from lightning_app.api import predict as predict
    from lightning_app.api import tune as tune
    from lightning_app.predict.predictor import Predictor as Predictor
    from lightning_app.report.console import DataWarning as DataWarning
    from models.autoode import AutoODE as AutoODE
    from models.baselines.agcrn import AGCRN as AGCRN
    from models.baselines.arima import ARIMA as ARIMA
    from models.baselines.caustg import CauSTG as CauSTG
    from models.baselines.colagnn import ColaGNN as ColaGNN
    from models.baselines.dcrnn import DCRNN as DCRNN
    from models.baselines.deeponet import DeepONet as DeepONet
    from models.baselines.dlinear import DLinear as DLinear
    from models.baselines.epignn import EpiGNN as EpiGNN
    from models.baselines.fc import FC as FC
    from models.baselines.gat import GAT as GAT
    from models.baselines.gcn import GCN as GCN
    from models.baselines.gmsdr import GMSDR as GMSDR
    from models.baselines.graph_wavenet import GraphWaveNet as GraphWaveNet
    from models.baselines.gts import GTS as GTS
    from models.baselines.itransformer import iTransformer as iTransformer
    from models.baselines.lightgbm import LightGBM as LightGBM
    from models.baselines.megacrn import MegaCRN as MegaCRN
    from models.baselines.mlp import MLP as MLP
    from models.baselines.mtgnn import MTGNN as MTGNN
    from models.baselines.mtgode import MTGODE as MTGODE
    from models.baselines.naive import Drift as Drift
    from models.baselines.naive import ExponentialSmoothing as ExponentialSmoothing
    from models.baselines.naive import LinearExtrapolation as LinearExtrapolation
    from models.baselines.naive import Persistence as Persistence
    from models.baselines.neural_ode import NeuralODE as NeuralODE
    from models.baselines.patchtst import PatchTST as PatchTST
    from models.baselines.recurring import DampedGrowth as DampedGrowth
    from models.baselines.recurring import RollingMedian as RollingMedian
    from models.baselines.recurring import SeasonalNaive as SeasonalNaive
    from models.baselines.seasonal_median import SeasonalMedian as SeasonalMedian
    from models.baselines.seq2seq import Seq2Seq as Seq2Seq
    from models.baselines.staeformer import STAEformer as STAEformer
    from models.baselines.stgcn import STGCN as STGCN
    from models.baselines.stgncde import STGNCDE as STGNCDE
    from models.baselines.stid import STID as STID
    from models.baselines.stnorm import STNorm as STNorm
    from models.baselines.stop import STOP as STOP
    from models.baselines.testam import TESTAM as TESTAM
    from models.baselines.transformer import Transformer as Transformer
    from models.chronos import Chronos as Chronos
    from models.core.defaults import RunDefaults as RunDefaults
    from models.core.forecast import Forecast as Forecast
    from models.core.stages import Stage as Stage
    from models.deepgraphonet import DeepGraphONet as DeepGraphONet
    from models.forecaster import Forecaster as Forecaster
    from models.hybrid import Hybrid as Hybrid
    from models.losses import L1 as L1
    from models.losses import MSE as MSE
    from models.losses import Huber as Huber
    from models.losses import InvariantVariance as InvariantVariance
    from models.losses import Loss as Loss
    from models.losses import Quantile as Quantile
    from models.mip import MIP as MIP
    from models.muon import Muon as Muon
    from models.rdgcn import RDGCN as RDGCN
    from models.schedules import WarmupCosine as WarmupCosine
    from models.sirgcn import SIRGCN as SIRGCN
    from models.st_sueir import STSuEIR as STSuEIR
    from models.sueir import SuEIR as SuEIR
    from models.training.shifts import SimulatedShifts as SimulatedShifts
    from models.training.transform import BatchTransform as BatchTransform
    from models.training.validation import FewValidations as FewValidations
else:
    _HOMES = {
        alias.name: node.module
        for block in _ast.parse(_Path(__file__).read_bytes()).body
        if isinstance(block, _ast.If)
        for node in block.body
        for alias in node.names
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("shiftcast")
        if name not in _HOMES:
            raise AttributeError(f"module 'shiftcast' has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
